FROM python:3.13-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY migrations migrations
COPY service service
RUN python -m venv /opt/iabtrial && /opt/iabtrial/bin/pip install --no-cache-dir --constraint constraints.txt '.[postgres]'

FROM python:3.13-slim
COPY --from=build /opt/iabtrial /opt/iabtrial
RUN useradd --uid 10001 --create-home iabtrial && install -d -o iabtrial /data
ENV PATH=/opt/iabtrial/bin:$PATH
USER 10001
# Without IABTRIAL_DATABASE_URL, the SQLite file is made here.
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=8s --start-period=60s CMD ["python", "-c", "import urllib.request as web; web.build_opener(web.ProxyHandler({})).open('http://127.0.0.1:8000/healthz')"]
ENTRYPOINT ["iabtrial"]
CMD ["serve", "--host", "0.0.0.0", "--port", "8000"]
