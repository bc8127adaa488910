#!/bin/sh
# The image's entry point. Its arguments are Hypertail's, unless the first one is a program:
# the image of timescaledb-event-streamer has no entry point, so commands written for it start with one.
case "$1" in
  ./timescaledb-event-streamer) shift ;;
  '' | -* | help) ;;
  *) if command -v "$1" > /dev/null; then exec "$@"; fi ;;
esac
exec hypertail "$@"
