#!/bin/sh
# Several hosts on one machine, for tests (Linux, root, iproute2).
#
#   hosts.sh start DIR FIRST OTHER...
#   hosts.sh run DIR HOST COMMAND...
#   hosts.sh address DIR HOST
#   hosts.sh cut DIR HOST                  # unplug one of the others; its processes go on
#   hosts.sh stop DIR
#
# Each host has network, UTS and mount namespaces, and all but the first a PID namespace. They share
# a bridge in the first host that reaches nothing else, and all files but those in DIR/local, which
# is DIR/hosts/HOST. As on Debian, a host's own name resolves to 127.0.1.1.
set -eu
usage() { sed -n '4,8s/^# */usage: /p' "$0" >&2; exit 2; }
[ $# -ge 2 ] || usage
action=$1 dir=$(realpath -m "$2")/hosts
shift 2
PATH=$PATH:/usr/sbin:/sbin

# The process that keeps a host's namespaces alive. It names the host's folder, as pids get reused.
keeper() {
    pid=$(cat "$dir/$1/pid" 2>/dev/null) && grep -qsF "$dir/$1" "/proc/$pid/cmdline" && echo "$pid"
}

run() {
    pid=$(keeper "$1") || { echo "no such host: $1" >&2; exit 1; }
    processes=--pid=/proc/$pid/ns/pid_for_children
    [ "$1" != "$(cat "$dir/first")" ] || processes=
    shift
    exec nsenter --target "$pid" --net --uts --mount $processes env -C "$PWD" "$@"
}

# boot HOST OPTIONS_OF_UNSHARE...
boot() {
    home=$dir/$1
    { echo "127.0.0.1 localhost"; echo "127.0.1.1 $1"; grep -v " $1\$" "$dir/names"; } >"$home/hosts"
    shift
    mkfifo "$home/idle"
    # It waits for a line that never comes. As the first of a PID namespace, bash reaps orphans.
    (cd / && exec setsid unshare --net --uts --mount "$@" bash -ec '
        hostname "${0##*/}"; mount --bind "$0/hosts" /etc/hosts; mount --bind "$0" "$0/../../local"
        ip link set lo up; touch "$0/up"; read -r <>"$0/idle"' "$home") </dev/null >"$home/log" 2>&1 &
    echo $! >"$home/pid"
    until [ -e "$home/up" ]; do
        kill -0 $! 2>/dev/null || { cat "$home/log" >&2; exit 1; }
        sleep 0.05
    done
}

start() {
    mkdir -p "${dir%/*}/local"
    mkdir "$dir"
    first=$1 n=0
    echo "$first" >"$dir/first"
    for host; do
        mkdir "$dir/$host"
        echo "10.77.0.$((n += 1)) $host" >>"$dir/names"
    done
    shift
    boot "$first"
    (run "$first" sh -ec "ip link add eth0 type bridge; ip link set eth0 address 02:00:00:00:00:01
        ip address add $(address "$first")/24 dev eth0; ip link set eth0 up")
    for host; do
        boot "$host" --pid --fork --kill-child --mount-proc
        (run "$first" sh -ec "ip link add to-$host type veth peer name eth0 netns $(keeper "$host")
            ip link set to-$host master eth0 up")
        (run "$host" sh -ec "ip address add $(address "$host")/24 dev eth0; ip link set eth0 up")
    done
}

address() { awk -v host="$1" '$2 == host { print $1 }' "$dir/names"; }

stop() {
    for home in "$dir"/*/; do
        if pid=$(keeper "$(basename "$home")"); then kill -KILL "$pid"; fi
    done
    rm -rf "$dir"
}

case $action in
    start | run | address | stop) $action "$@" ;;
    cut) run "$(cat "$dir/first")" ip link set "to-$1" nomaster ;;
    *) usage ;;
esac
