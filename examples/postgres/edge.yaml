# PostgreSQL and Redis, which take turns in one slot. Run it as a user other than root, in a
# checkout that is theirs, with PostgreSQL's programs on the PATH (on Debian they are in
# /usr/lib/postgresql/*/bin).
#
#   initdb --pgdata examples/postgres/data --auth scram-sha-256 --pwprompt
#   slotwise agent examples/postgres/edge.yaml
#   psql -h 127.0.0.1 -p 15432 postgres -c 'select now()'
#   redis-cli -p 16379 incr visits
name: stores
capacity: 1
defaults:
  protocol: tcp
services:
  db:
    command: postgres -D data -h 127.0.0.1 -p ${PORT} -k ''
    listen: 127.0.0.1:15432
    ready_command: pg_isready -h 127.0.0.1 -p ${PORT}
    stop_signal: INT         # at TERM it would wait for its sessions
    drain_timeout: 30s       # once Redis is due, a psql that is left open has this long
  cache:
    command: redis-server --bind 127.0.0.1 --port ${PORT} --appendonly yes
    listen: 127.0.0.1:16379
    # It fails while Redis loads. If you give Redis a password, add `env: {REDISCLI_AUTH: ...}`.
    ready_command: redis-cli -e -p ${PORT} dbsize
    silence: 5s              # a pool connects again; for subscribers or blocking pops, make it longer
