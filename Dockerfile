# docker build -t spindoctor-fx .
# docker run --rm -u "$(id -u)" -v "$PWD:/data" spindoctor-fx spindoctor-fx run case.toml -o out
# On an ARM machine, add --platform linux/amd64 to both commands.
FROM debian:trixie-slim

# Apptainer runs no entry script, mounts the user's home and cannot write to the image.
ENV PATH=/opt/venv/bin:/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin \
    PYTHONNOUSERSITE=1 \
    LANG=C.UTF-8 \
    SPINDOCTOR_FX_CACHE=/opt/forms
# Rootless Apptainer puts each rank in its own user namespace. The package sets these too, but too
# late for a script that imports mpi4py first.
ENV MPIR_CVAR_CH4_CMA_ENABLE=0 \
    UCX_POSIX_USE_PROC_LINK=n

COPY . /opt/spindoctor-fx
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        python3-venv python3-dev $(sh /opt/spindoctor-fx/scripts/system-packages --list) \
    && rm -rf /var/lib/apt/lists/*
RUN python3 -m venv /opt/venv \
    && pip install --no-cache-dir -c /opt/spindoctor-fx/requirements.lock /opt/spindoctor-fx
RUN python /opt/spindoctor-fx/scripts/compile_forms.py \
    && useradd --create-home user \
    && install -d -o user /data \
    && chmod -R a+rX /opt/forms /opt/spindoctor-fx

USER user
WORKDIR /data
CMD ["spindoctor-fx", "--help"]
