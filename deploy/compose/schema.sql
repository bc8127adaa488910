CREATE EXTENSION IF NOT EXISTS timescaledb;

CREATE TABLE metrics (
  time timestamptz NOT NULL DEFAULT now(),
  device text NOT NULL,
  value double precision,
  PRIMARY KEY (device, time)
);
SELECT create_hypertable('metrics', 'time', chunk_time_interval => interval '1 day');

INSERT INTO metrics
SELECT now() - make_interval(days => day), 'boiler', 60 + day FROM generate_series(0, 2) AS day;
