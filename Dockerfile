# docker build --build-arg VERSION=$(cat version) -t retinobids .
ARG BASE_IMAGE=debian:bookworm-slim

FROM ${BASE_IMAGE} AS system
COPY containers/install.sh /tmp/install.sh
RUN sh /tmp/install.sh system && rm /tmp/install.sh

FROM system AS build
WORKDIR /src
COPY containers containers
COPY pyproject.toml requirements.lock ./
RUN sh containers/install.sh dependencies
COPY LICENSE README.md version ./
COPY retinobids retinobids
RUN sh containers/install.sh package

FROM system
ARG VERSION=unknown
ARG REVISION=unknown
LABEL org.opencontainers.image.title="retinobids" \
      org.opencontainers.image.description="A BIDS App for fMRI retinotopy" \
      org.opencontainers.image.licenses="MIT" \
      org.opencontainers.image.version="${VERSION}" \
      org.opencontainers.image.revision="${REVISION}"
COPY --from=build /opt/retinobids /opt/retinobids
ENV PATH=/opt/retinobids/launch:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin \
    LANG=C.UTF-8
ENTRYPOINT ["retinobids"]
