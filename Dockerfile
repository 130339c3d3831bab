# The full image has the compiler that Faust needs on ARM, where it has no wheel.
FROM python:3.13 AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /source
COPY requirements/build.txt requirements/runtime.txt requirements/
RUN pip install --require-hashes --no-deps -r requirements/build.txt \
    && python -m venv /opt/eci \
    && /opt/eci/bin/pip install --require-hashes --no-deps -r requirements/runtime.txt
COPY pyproject.toml hatch_build.py README.md LICENSE ./
COPY schemas schemas
COPY worker worker
RUN PYTHONPATH=/opt/eci/lib/python3.13/site-packages pip wheel --no-deps --no-build-isolation --wheel-dir dist . \
    && /opt/eci/bin/pip install --no-deps dist/*.whl

# The worker and the dashboard. The image holds no Java, Postgres server or plotting library.
FROM python:3.13-slim
RUN groupadd --gid 10001 eci && useradd --uid 10001 --gid eci --create-home eci \
    && install -d -o eci -g eci /var/cache/eci
COPY --from=build /opt/eci /opt/eci
# Plug-in methods and Protobuf schemas are compiled as they come. Nothing else is written.
ENV PATH=/opt/eci/bin:$PATH PYTHONUNBUFFERED=1 XDG_CACHE_HOME=/var/cache/eci TMPDIR=/var/cache/eci
USER 10001
WORKDIR /home/eci
ENTRYPOINT ["eci"]
CMD ["worker"]
