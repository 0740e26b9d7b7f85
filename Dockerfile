ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
# The place of a CA bundle mounted into the build, behind a proxy that needs one.
ARG PIP_CERT
ENV PATH=/opt/mcbts/venv/bin:$PATH \
    PIP_NO_CACHE_DIR=1 \
    PIP_DISABLE_PIP_VERSION_CHECK=1
COPY container/requirements.txt /source/
RUN python3 -m venv /opt/mcbts/venv && pip install --no-deps -r /source/requirements.txt

COPY pyproject.toml README.md LICENSE /source/
COPY mcbts_bidsapp /source/mcbts_bidsapp
# numba knows its sources by their times, of which image formats keep only whole seconds.
RUN pip install --no-deps /source && pip check \
    && package="$(echo /opt/mcbts/venv/lib/python3*/site-packages/mcbts_bidsapp)" \
    && find "$package" -name '*.py' -exec touch -d 2000-01-01 {} + \
    && python -m compileall -q -f "$package"

# Small runs try the installation and compile the kernels, for CPUs like the builder's. The second
# has phase for every series and a moving head, and the third goes from the sequence to the maps.
RUN export NUMBA_CACHE_DIR=/opt/mcbts/kernels \
    && dcm2niix -h > /dev/null \
    && mcbts-tools phantom /tmp/plain --resolution 6 \
    && mcbts /tmp/plain /tmp/plain-output participant \
    && mcbts-tools phantom /tmp/full --resolution 6 --phase all --motion 2 \
    && mcbts /tmp/full /tmp/full-output participant \
    && mcbts-tools sequence /tmp/seq --protocol brain-fast --matrix 32 28 24 --calibration 12 \
    && mcbts-tools phantom /tmp/raw --sequence /tmp/seq --coils 8 --noise 0.0005 \
    && mcbts-tools import /tmp/raw /tmp/bids --participant-label 01 --sequence /tmp/seq \
    && mcbts /tmp/bids /tmp/raw-output participant

ARG FETCH_TEMPLATES=true
RUN mkdir /opt/mcbts/templateflow \
    && if [ "$FETCH_TEMPLATES" = true ]; then \
        TEMPLATEFLOW_HOME=/opt/mcbts/templateflow REQUESTS_CA_BUNDLE="$PIP_CERT" \
            mcbts-tools fetch-templates; \
    fi \
    && chmod -R a+rX /opt/mcbts


FROM ${BASE_IMAGE}
# A label cannot read the package, so a test holds this to its version.
ARG VERSION=0.3.0
ARG REVISION=unknown
LABEL org.opencontainers.image.title="mcbts" \
      org.opencontainers.image.description="A BIDS App for MC BTS three-pool and myelin water maps" \
      org.opencontainers.image.authors="The mcbts developers" \
      org.opencontainers.image.licenses="MIT" \
      org.opencontainers.image.version="${VERSION}" \
      org.opencontainers.image.revision="${REVISION}"
COPY --from=build /opt/mcbts /opt/mcbts
ENV PATH=/opt/mcbts/venv/bin:$PATH \
    MCBTS_PRECOMPILED=/opt/mcbts/kernels \
    TEMPLATEFLOW_HOME=/opt/mcbts/templateflow
ENTRYPOINT ["mcbts"]
CMD ["--help"]
