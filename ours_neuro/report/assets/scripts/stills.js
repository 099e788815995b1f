// The still pictures of a row, for where the viewer has no copy of it.

/** Return the row's card, or null if it has none. */
function cardOf(row) {
  const card = byId(`card-${row}`)?.content.firstElementChild.cloneNode(true);
  const slider = card?.querySelector(".slider input");
  slider?.addEventListener("input", () => {
    card.style.setProperty("--slice", slider.value);
    card.classList.toggle("stepped", slider.value !== slider.defaultValue);
    card.querySelector("output").value = JSON.parse(slider.dataset.names)[slider.value];
  });
  return card ?? null;
}

/** Return the row's thumbnail beside those of ordinary rows, or null if the gallery lacks it. */
function thumbnailsOf(row) {
  if (!(row in data.thumbnails)) return null;
  const figure = (shownRow, title) =>
    make(
      "figure",
      {},
      make("figcaption", {}, title),
      make("img", { src: data.thumbnails[shownRow], alt: title }),
    );

  // A large cohort's gallery has only a sample of the ordinary rows.
  const inGallery = data.ranking.filter(
    (other) => other in data.thumbnails && other !== row && !isFlagged(other),
  );
  const fromMiddle = (other) => Math.abs(rankOf[other] - ids.length / 2);
  const ordinary = inGallery
    .sort((first, second) => fromMiddle(first) - fromMiddle(second))
    .slice(0, 2);
  return make(
    "div",
    { className: "thumbnails" },
    figure(row, `This ${data.noun}, as in the gallery`),
    ...ordinary.map((other) => figure(other, `An ordinary one: ${data.shortIds[other]}`)),
  );
}

/** Return those of the row's links that are pictures on this machine, as pictures. */
function linkedPicturesOf(row) {
  const isLocalPicture = (url) =>
    !/^https?:/i.test(url) && /\.(png|jpe?g|gif|webp|svg)$/i.test(url);
  const links = (data.links[row] ?? []).filter(([, url]) => isLocalPicture(url));
  return links.map(([label, url]) =>
    make("img", { className: "linked-picture", src: url, alt: label }),
  );
}

/**
 * Return the advice on how to see more of a row. `problem` says why the viewer failed, if it did.
 */
function adviceOnStills(row, problem) {
  const command = make("code", {}, "ours-neuro review");
  const advice = problem
    ? [problem]
    : [`To see more of it, give `, command, ` the flag --show with ${ids[row]}.`];
  const isHelpful = problem || (data.noun !== "frame" && (data.viewer || !byId(`card-${row}`)));
  return isHelpful && make("p", { className: "advice" }, make("small", {}, ...advice));
}
