# docker build --target gadgetron -t holdstill-gadgetron .
# docker build --target server -t holdstill-server .
# The target open-recon needs a label from `holdstill package`: see docs/open-recon.md.
ARG GADGETRON_IMAGE=ghcr.io/gadgetron/gadgetron/ubuntu22.04_rt_cuda:latest
ARG PYTHON_IMAGE=python:3.11-slim

FROM ${PYTHON_IMAGE} AS wheel
COPY . /source
RUN pip wheel --no-deps --wheel-dir /wheel /source

FROM ${GADGETRON_IMAGE} AS gadgetron
ARG PREFIX=/opt/conda/envs/gadgetron
ARG TORCH=torch
USER root
COPY --from=wheel /wheel /tmp/wheel
# RUN does not activate the environment. The pins keep pip from replacing what Gadgetron was built with.
RUN ${PREFIX}/bin/python -m pip install --no-cache-dir ${TORCH} "numpy==1.26.*" "ismrmrd==1.14.*" "$(ls /tmp/wheel/*.whl)[pacs,twix]" \
 && ${PREFIX}/bin/holdstill chains --install ${PREFIX}/share/gadgetron/config \
 && rm -r /tmp/wheel
USER 1000

FROM ${PYTHON_IMAGE} AS listener
COPY --from=wheel /wheel /tmp/wheel
EXPOSE 9002
# A healthy server answers a close message with one of its own.
HEALTHCHECK --start-period=60s CMD ["python", "-c", "import socket; s = socket.create_connection(('127.0.0.1', 9002), 9); s.sendall(bytes([4, 0])); assert s.recv(2) == bytes([4, 0])"]

# Open Recon's packaging wants root, and CUDA 11.8 at most. A scanner sends no twix files.
FROM listener AS open-recon
ARG TORCH="torch==2.7.1+cu118 --extra-index-url https://download.pytorch.org/whl/cu118"
RUN pip install --no-cache-dir ${TORCH} /tmp/wheel/*.whl \
 && rm -r /tmp/wheel
USER root
# The base is no CUDA image, so it must ask for the host's driver itself; ldconfig finds that once it is mounted.
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
CMD ["sh", "-c", "/sbin/ldconfig && exec holdstill serve --host 0.0.0.0 --port 9002 --integer-images --upright-images --verdict-as-text --provisional-as-text --max-raw-gb 8 --noise-folder /tmp/share/holdstill-noise"]

# Last, so that a build without a target gives the image without privileges.
FROM listener AS server
ARG TORCH=torch
RUN pip install --no-cache-dir ${TORCH} "$(ls /tmp/wheel/*.whl)[pacs,twix]" \
 && rm -r /tmp/wheel \
 && useradd --uid 1000 --create-home holdstill
USER 1000
# All of the container's interfaces: publish the port only to a trusted network.
CMD ["holdstill", "serve", "--host", "0.0.0.0", "--port", "9002", "--integer-images", "--upright-images"]
