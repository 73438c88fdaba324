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
  cache:
    command: redis-server --bind 127.0.0.1 --port ${PORT} --appendonly yes
    listen: 127.0.0.1:16379
    silence: 5s              # a pool connects again; for subscribers, make it longer
