# One image for the operator, the webhook, the node agent and the init container that
# delivers ema_node. It holds no torch and no CUDA: engines bring their own.
ARG PYTHON_IMAGE=python:3.11-slim

FROM ${PYTHON_IMAGE} AS build
COPY . /source
RUN python -m venv /opt/ema \
    && /opt/ema/bin/pip install --no-cache-dir --constraint /source/requirements/lock.txt \
        "/source[kubernetes]" \
    && /opt/ema/bin/pip uninstall --yes pip setuptools

FROM ${PYTHON_IMAGE}
COPY --from=build /opt/ema /opt/ema
ENV PATH=/opt/ema/bin:$PATH PYTHONUNBUFFERED=1
USER 65532:65532
CMD ["ema", "--help"]
