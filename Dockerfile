FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml README.md LICENSE constraints.txt ./
COPY service service
RUN python -m venv --without-pip /opt/jodest \
    && pip wheel --no-cache-dir --no-deps --wheel-dir /wheels . \
    && pip --python /opt/jodest/bin/python install --no-cache-dir --constraint constraints.txt \
        "$(echo /wheels/jodest-*.whl)[dask,matlab,parquet,postgres]" \
    && find /opt/jodest -type d -name tests -prune -exec rm -r {} +

FROM python:3.11-slim
RUN useradd --uid 10001 --no-create-home --home-dir /tmp jodest && install -d -o jodest /data
COPY --from=build /opt/jodest /opt/jodest
# Machine code is specific to the CPU, so kernels compile when a container starts. They are cached in /tmp
# where that is writable, for the processes that calibrate.
ENV PATH=/opt/jodest/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    NUMBA_CACHE_DIR=/tmp/numba \
    JODEST_HOST=0.0.0.0 \
    JODEST_DATA_DIR=/data
USER 10001
WORKDIR /data
EXPOSE 8000
HEALTHCHECK --interval=5s --timeout=5s --start-period=120s \
    CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8000); c.request('GET', '/readyz'); raise SystemExit(c.getresponse().status != 200)"]
CMD ["jodest", "serve"]
