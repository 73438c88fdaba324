ARG BASE_IMAGE=python:3.12-slim

FROM ${BASE_IMAGE}
COPY . /source
RUN python3 -m venv /opt/slotwise \
    && /opt/slotwise/bin/pip install --no-cache-dir -c /source/constraints.txt '/source[docker,etcd,kubernetes]' \
    && useradd --uid 10001 --create-home --home-dir /data slotwise
ENV PATH=/opt/slotwise/bin:$PATH
USER 10001
WORKDIR /data
ENTRYPOINT ["slotwise"]
CMD ["--help"]
