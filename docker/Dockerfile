# Build from the repository root:  docker build -f docker/Dockerfile -t gpuvar .
ARG RAPIDS_TAG=26.10-cuda12-py3.13
FROM rapidsai/base:${RAPIDS_TAG}

USER rapids
COPY --chown=rapids pyproject.toml README.md LICENSE /tmp/source/
COPY --chown=rapids gpuvar /tmp/source/gpuvar
# The base image has CuPy, cuML and dask-cuda from conda; the cuda extras would install them twice.
RUN /opt/conda/bin/python -m pip install --no-cache-dir \
        "/tmp/source[dask,parquet,plot,treelite]" jupyterlab \
    && rm -r /tmp/source \
    && mkdir /home/rapids/work

# Outside `work`, where compose's volume would hide those of a newer image.
COPY --chown=rapids notebooks /home/rapids/notebooks
COPY docker/entrypoint.sh /usr/local/bin/gpuvar-entrypoint.sh
ENV RAPIDS_ENTRYPOINT=/home/rapids/entrypoint.sh
WORKDIR /home/rapids/work
ENTRYPOINT ["sh", "/usr/local/bin/gpuvar-entrypoint.sh"]
CMD ["gpuvar", "doctor"]
