// Small helpers for building the page, and the events by which its parts tell of changes.

const byId = (id) => document.getElementById(id);
const all = (selector, root = document) => [...root.querySelectorAll(selector)];
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** Return a new element. A string among the children stays text, and an empty child is left out. */
function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children.filter(Boolean));
  return element;
}

/** Return a number as text with a few significant digits, or "n/a". */
function roughly(number, digits = 3) {
  if (number === null || Number.isNaN(number)) return "n/a";
  const rounded = Number(number.toPrecision(digits));
  const size = Math.abs(rounded);
  return size && (size < 1e-4 || size >= 1e8) ? rounded.toExponential() : String(rounded);
}

/** Return the bytes that base64 text holds. */
function bytesOf(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
  return bytes;
}

/** A store that computes a value when it is first asked for, and forgets the longest unused. */
class Recent {
  constructor(capacity) {
    this.capacity = capacity;
    this.values = new Map();
  }

  get(key, compute) {
    const value = this.values.has(key) ? this.values.get(key) : compute();
    this.values.delete(key);
    this.values.set(key, value);
    if (this.values.size > this.capacity) this.values.delete(this.values.keys().next().value);
    return value;
  }
}

// The events are "listed" (the filter or the order), "selected", "decided" and "tab".
const pageEvents = new EventTarget();
const announce = (name) => pageEvents.dispatchEvent(new Event(name));

function on(names, listener) {
  for (const name of names) pageEvents.addEventListener(name, () => listener());
}

/** Show a message until the reader closes it. */
function tell(message) {
  byId("message").firstElementChild.textContent = message;
  byId("message").hidden = false;
}
