# Set POSTGRES_PASSWORD and IABTRIAL_ADMIN_TOKEN, in the environment or in a file named .env, then:
#   docker compose up --build
#   docker compose --profile simulation up --build
name: iabtrial

x-admin-token: &admin-token ${IABTRIAL_ADMIN_TOKEN:?Set IABTRIAL_ADMIN_TOKEN to a long random text}
x-database-password: &database-password ${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD to a long random text}

services:
  database:
    image: postgres:16
    restart: unless-stopped
    environment:
      POSTGRES_USER: iabtrial
      POSTGRES_DB: iabtrial
      POSTGRES_PASSWORD: *database-password
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, since the image's first start runs a passing server that listens only on a socket file.
      test: ["CMD", "pg_isready", "--host", "127.0.0.1", "--port", "5432", "--username", "iabtrial"]
      interval: 5s
      retries: 20

  service:
    build: .
    restart: unless-stopped
    command: ["serve", "--host", "0.0.0.0", "--port", "8000", "--workers", "2"]
    environment:
      # The password travels apart from the URL, so that it needs no escaping.
      IABTRIAL_DATABASE_URL: postgresql://iabtrial@database:5432/iabtrial
      PGPASSWORD: *database-password
      IABTRIAL_ADMIN_TOKEN: *admin-token
      IABTRIAL_SECRET_KEY: ${IABTRIAL_SECRET_KEY:-}
      IABTRIAL_PUBLIC_URL: ${IABTRIAL_PUBLIC_URL:-}
      IABTRIAL_OIDC_ISSUER: ${IABTRIAL_OIDC_ISSUER:-}
      IABTRIAL_OIDC_CLIENT_ID: ${IABTRIAL_OIDC_CLIENT_ID:-}
      IABTRIAL_OIDC_CLIENT_SECRET: ${IABTRIAL_OIDC_CLIENT_SECRET:-}
      IABTRIAL_SMTP_HOST: ${IABTRIAL_SMTP_HOST:-}
      IABTRIAL_SMTP_PORT: ${IABTRIAL_SMTP_PORT:-}
      IABTRIAL_SMTP_SECURITY: ${IABTRIAL_SMTP_SECURITY:-}
      IABTRIAL_SMTP_USERNAME: ${IABTRIAL_SMTP_USERNAME:-}
      IABTRIAL_SMTP_PASSWORD: ${IABTRIAL_SMTP_PASSWORD:-}
      IABTRIAL_MAIL_FROM: ${IABTRIAL_MAIL_FROM:-}
      # A proxy on the host reaches the container from the gateway of the network below.
      IABTRIAL_TRUSTED_PROXIES: ${IABTRIAL_TRUSTED_PROXIES:-172.30.87.1}
      # Put the file in ./certificates, and name it as /certificates/NAME.pem.
      IABTRIAL_CA_FILE: ${IABTRIAL_CA_FILE:-}
      IABTRIAL_REDCAP_PROXY: ${IABTRIAL_REDCAP_PROXY:-}
    volumes:
      - ./certificates:/certificates:ro
    ports:
      # This machine only. Put a proxy with TLS in front of it.
      - 127.0.0.1:8000:8000
    depends_on:
      database:
        condition: service_healthy

  simulator:
    build: .
    profiles: [simulation]
    command: ["simulate", "--url", "http://service:8000", "--population", "kallus-2", "--participants", "300"]
    environment:
      IABTRIAL_TOKEN: *admin-token
    healthcheck:
      disable: true
    depends_on:
      service:
        condition: service_healthy

networks:
  default:
    ipam:
      config:
        - subnet: 172.30.87.0/24
          gateway: 172.30.87.1

volumes:
  database:
