# Any base with Python 3.11 and its venv module will do.
ARG BASE=python:3.11.14-slim-bookworm
FROM ${BASE}

COPY docker/requirements.txt /src/
RUN python3 -m venv /opt/venv && /opt/venv/bin/pip install --no-cache-dir -r /src/requirements.txt
COPY pyproject.toml README.md LICENSE /src/
COPY ours_neuro /src/ours_neuro
RUN /opt/venv/bin/pip install --no-cache-dir --no-deps /src && /opt/venv/bin/pip check && rm -r /src

ENV PATH=/opt/venv/bin:$PATH NIPYPE_NO_ET=1 NO_ET=1 MPLCONFIGDIR=/tmp/matplotlib
USER 1000:1000
WORKDIR /tmp
ENTRYPOINT ["ours-neuro"]
