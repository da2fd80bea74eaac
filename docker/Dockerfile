# From the top of the repository:
#   docker build -f docker/Dockerfile -t fe_resum .
#   mkdir -p output
#   docker run --rm --shm-size 1g --user "$(id -u):$(id -g)" -v "$PWD/output:/output" fe_resum
# The DOLFINx wheel is for x86-64 only, so an ARM machine has to emulate this image.
# hadolint ignore=DL3029
FROM --platform=linux/amd64 debian:13.1-slim

ENV PATH=/opt/fe_resum/.venv/bin:/usr/sbin:/usr/bin
# HOME is writable by any user, so that --user works.
ENV HOME=/tmp
ENV OMP_NUM_THREADS=1
ENV OPENBLAS_NUM_THREADS=1

WORKDIR /opt/fe_resum
COPY . /opt/fe_resum
RUN PIP_NO_CACHE_DIR=1 bash scripts/setup.sh dolfinx,demos \
    && apt-get clean \
    && rm -rf /var/lib/apt/lists/* /tmp/.cache \
    && useradd --uid 1000 fenics \
    && install -d -o fenics /output

USER 1000
VOLUME /output
CMD ["mpirun", "-n", "4", "python", "demos/lshape_ns.py", "--output", "/output"]
