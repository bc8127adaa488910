ARG BASE_IMAGE=node:26-slim

FROM ${BASE_IMAGE} AS build
WORKDIR /app
COPY package.json package-lock.json .npmrc ./
RUN npm ci --ignore-scripts --no-audit --no-fund
COPY . .
RUN npm run build \
    && chmod +x dist/cmd/*.js \
    && npm prune --omit=dev --ignore-scripts --no-audit --no-fund \
    && find dist node_modules -type f \( -name '*.d.ts' -o -name '*.d.[cm]ts' -o -name '*.map' \) -delete

FROM ${BASE_IMAGE}
LABEL org.opencontainers.image.title="Hypertail" \
      org.opencontainers.image.description="Change data capture for TimescaleDB"
COPY --from=build /app/node_modules /app/node_modules
COPY --from=build /app/dist /app/dist
COPY --from=build /app/package.json /app/config.example.toml /app/
COPY deploy/entrypoint.sh /usr/local/bin/hypertail-entrypoint
# The last link is where the image of timescaledb-event-streamer has its program.
RUN chmod 0755 /usr/local/bin/hypertail-entrypoint \
    && ln -s /app/dist/cmd/hypertail.js /usr/local/bin/hypertail \
    && ln -s /app/dist/cmd/attribution.js /usr/local/bin/hypertail-attribution \
    && ln -s /app/dist/cmd/hypertail.js /usr/sbin/timescaledb-event-streamer \
    && install -d -o 1000 -g 0 -m 0770 /var/lib/hypertail
# A number, so that Kubernetes can verify runAsNonRoot.
USER 1000:1000
WORKDIR /var/lib/hypertail
ENV NODE_ENV=production NODE_USE_SYSTEM_CA=1 HYPERTAIL_DEFAULT_STATS_HOST=0.0.0.0
EXPOSE 8081
HEALTHCHECK --interval=30s --timeout=10s --start-period=15s CMD ["node", "/app/dist/cmd/healthcheck.js", "/proc/1/cmdline"]
ENTRYPOINT ["hypertail-entrypoint"]
