# From the repository's root: docker build -f deploy/Dockerfile -t tilegeo .
FROM python:3.12-slim AS build
COPY pyproject.toml README.md LICENSE /source/
COPY tilegeo /source/tilegeo
RUN python -m venv /opt/tilegeo && /opt/tilegeo/bin/pip install --no-cache-dir /source

FROM python:3.12-slim
COPY --from=build /opt/tilegeo /opt/tilegeo
# The GDAL in rasterio's wheel needs this library.
RUN apt-get update && apt-get install -y --no-install-recommends libexpat1 && rm -rf /var/lib/apt/lists/*
RUN useradd --uid 10001 --user-group --home-dir /tmp --no-create-home tilegeo && mkdir /job
# The kernels are compiled here, for this machine's kind of processor. numba compares the sources'
# dates, of which an image keeps only whole seconds. It reads only a cache that it may write to.
ENV NUMBA_CACHE_DIR=/opt/kernels
RUN find /opt/tilegeo/lib/*/site-packages/tilegeo -name '*.py' -exec touch -d 2000-01-01 {} + \
    && /opt/tilegeo/bin/python -m tilegeo.simulation.warm_up \
    && chown -R tilegeo: /opt/kernels && chmod -R a+rX /opt/kernels
# With a read-only root file system, only /tmp and the store need to be writable.
ENV PATH=/opt/tilegeo/bin:$PATH \
    HOME=/tmp \
    MPLCONFIGDIR=/tmp/matplotlib \
    PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /job
CMD ["tilegeo", "--help"]
