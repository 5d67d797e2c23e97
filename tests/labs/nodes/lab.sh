#!/usr/bin/env bash
# A Kubernetes cluster whose nodes run containers: containerd, runc, kubelet and kube-proxy,
# each node in namespaces of its own. Needs root and cgroup v1. Nothing in it has a route out.
#
#   lab.sh up DIR N FILE.tar...  start a new cluster of N nodes that have these OCI archives,
#                                lab/pause:1 among them, and write DIR/kubeconfig
#   lab.sh running DIR [NODE]    succeed if the cluster, or that node, runs
#   lab.sh down DIR              remove its processes, namespaces, mounts, cgroups and data
#   lab.sh image DIR FILE.tar... load OCI archives into every running node
#   lab.sh exec DIR NODE CMD...  run CMD on node-1, node-2, ..., or on "control", with KUBECONFIG set
#   lab.sh stop DIR NODE         cut the node's link and kill it, as a power failure would
#   lab.sh start DIR NODE        boot it again from its disk
#
# LAB_CPUS             cores of each node, repeated as needed: "2", or "4 2 1.5"
# LAB_ZONES            topology.kubernetes.io/zone of each node, likewise: "rack-a rack-b"
# LAB_KUBELET_ARGS     extra kubelet flags
# The settings of ../kubernetes/lab.sh apply too.
set -euo pipefail

HERE=$(dirname "$(realpath "$0")")
CONTROL_PLANE=$HERE/../kubernetes/lab.sh
CACHE=${XDG_CACHE_HOME:-$HOME/.cache}/kubernetes-lab
VERSION=${LAB_VERSION:-1.34.3}
# The control plane is $NET.1. Node i is $NET.(10+i), and its pods are in 10.244.i.0/24.
NET=10.77.0
CONTROLLERS=deployment,replicaset,statefulset,daemonset,job,disruption,garbagecollector
CONTROLLERS+=,podgc,namespace,serviceaccount,serviceaccount-token,resourcequota,endpoint
CONTROLLERS+=,endpointslice,clusterrole-aggregation,root-ca-cert-publisher,nodelifecycle

say() { echo "lab: $*" >&2; }
die() { say "$*"; exit 1; }

# A pid file holds the pid and its start time, so a reused pid never matches.
started_at() { sed 's/.*) //' "/proc/$1/stat" 2>/dev/null | awk '$1 != "Z" { print $20 }'; }
pid_of() { cut -d' ' -f1 "$DIR/$1/pid"; }
running() {
    local pid since
    [[ -f $DIR/$1/pid ]] && read -r pid since <"$DIR/$1/pid" && [[ $since && $(started_at "$pid") == "$since" ]]
}

await() {
    local what=$1 deadline=$((SECONDS + 180))
    shift
    until "$@" >/dev/null 2>&1; do
        ((SECONDS < deadline)) || die "gave up waiting for $what; the logs are in $DIR"
        sleep 0.3
    done
}

on() {
    local host=$1
    shift
    running "$host" || die "$host is not running"
    KUBECONFIG=$DIR/kubeconfig KUBECACHEDIR=$DIR/kubectl-cache no_proxy='*' NO_PROXY='*' \
        nsenter --target "$(pid_of "$host")" --net --mount --pid --uts --ipc --cgroup --wdns="$PWD" -- "$@"
}

api() {
    on control curl -q --fail --silent --max-time 5 --cacert "$DIR/lab-state/ca.crt" \
        -H "Authorization: Bearer $(cut -d, -f1 "$DIR/lab-state/tokens.csv")" \
        "$(grep -o 'https://[0-9.:]*' "$DIR/kubeconfig")$1"
}

# Makes a child of the caller's own cgroup in each hierarchy, and records it.
make_cgroups() {
    local host=$1 controllers path parent child file
    while IFS=: read -r _ controllers path; do
        [[ $controllers && $controllers != name=* ]] || continue
        parent=/sys/fs/cgroup/$controllers${path%/}
        child=$parent/nodes-lab-$$-$host
        mkdir "$child"
        echo "$child" >>"$DIR/$host/cgroups"
        [[ $controllers != cpuset ]] || for file in cpuset.{cpus,mems}; do cat "$parent/$file" >"$child/$file"; done
    done </proc/self/cgroup
}

# Starts the first process of HOST's namespaces. They have no names and end with that process.
boot() {
    local host=$1 cgroup pid
    rm -f "$DIR/$host"/{pid,first-pid,wired}
    make_cgroups "$host"
    (
        while read -r cgroup; do echo "$BASHPID" >"$cgroup/cgroup.procs"; done <"$DIR/$host/cgroups"
        # Left alone, the kubelet would lower its OOM score and look for a cloud's metadata service.
        exec env -i PATH=/usr/sbin:/usr/bin:/sbin:/bin AWS_EC2_METADATA_DISABLED=true \
            setsid setpriv --bounding-set=-sys_resource \
            unshare --net --mount --pid --uts --ipc --cgroup --fork --kill-child \
            bash "$HERE/init.sh" "$DIR" "$host"
    ) </dev/null >>"$DIR/$host/init.log" 2>&1 &
    disown
    await "$host to boot" test -s "$DIR/$host/first-pid"
    pid=$(<"$DIR/$host/first-pid")
    echo "$pid $(started_at "$pid")" >"$DIR/$host/pid"
}

# Killing the first process of a PID namespace kills the rest.
halt() {
    local host=$1 cgroup
    [[ -f $DIR/$host/cgroups ]] || return 0
    if running "$host"; then kill -KILL "$(pid_of "$host")"; fi
    while read -r cgroup; do
        # A frozen process does not die until it is thawed.
        [[ ! -f $cgroup/freezer.state ]] ||
            find "$cgroup" -name freezer.state -exec sh -c 'for f; do echo THAWED >"$f"; done' - {} +
    done <"$DIR/$host/cgroups"
    while read -r cgroup; do
        [[ ! -d $cgroup ]] || await "$cgroup to empty" find "$cgroup" -depth -type d -delete
    done <"$DIR/$host/cgroups"
    rm -f "$DIR/$host"/{pid,cgroups}
}

start_control() {
    mkdir -p "$DIR/control"
    boot control
    on control ip -batch - <<IP
link set lo up
link add lab type bridge
link set lab address 02:00:00:00:00:01 up
address add $NET.1/24 dev lab
route add 10.96.0.0/16 dev lab
IP
    on control env KUBEBUILDER_ASSETS="$CONTROL_BIN" LAB_ADDRESS=$NET.1 LAB_CONTROLLERS="${LAB_CONTROLLERS:-$CONTROLLERS}" \
        LAB_APISERVER_ARGS="--allow-privileged --kubelet-preferred-address-types=InternalIP ${LAB_APISERVER_ARGS:-}" \
        bash "$HERE/init.sh" "$DIR" join "$CONTROL_PLANE" up "$DIR"
    touch "$DIR/control/wired"
}

start_node() {
    local host=$1 i=${1#node-} j
    boot "$host"
    # Both ends of the link are made inside the lab, so the machine's own namespace never sees them.
    nsenter --target "$(pid_of control)" --net ip -batch - <<IP
link add $host type veth peer name eth0 address 02:00:00:00:01:$(printf %02x "$i") netns $(pid_of "$host")
link set $host master lab up
route replace 10.244.$i.0/24 via $NET.$((10 + i))
IP
    {
        printf '%s\n' 'link set lo up' 'link set eth0 up' "address add $NET.$((10 + i))/24 dev eth0" \
            'route add 10.96.0.0/16 dev eth0'
        for ((j = 1; j <= COUNT; j++)); do
            ((j == i)) || echo "route add 10.244.$j.0/24 via $NET.$((10 + j))"
        done
    } | nsenter --target "$(pid_of "$host")" --net ip -batch -
    touch "$DIR/$host/wired"
}

# Unpacks the archives once into a root folder of containerd, and sets STORE to it.
make_store() {
    STORE=$CACHE/store-$(stat -c '%n %Y' "$@" | sha256sum | cut -c-12)
    (
        flock 9
        [[ ! -d $STORE ]] || exit 0
        rm -rf "$STORE.new"
        unshare --net --mount --pid --fork --mount-proc bash "$HERE/unpack.sh" "$STORE.new" "$@"
        mv "$STORE.new" "$STORE"
    ) 9>"$STORE.lock"
}

# Layers never change, so the nodes share them through hard links. Each needs its own databases.
copy_store() {
    local target=$DIR/$1/disk/lib/containerd database
    mkdir -p "${target%/*}"
    cp -al "$STORE" "$target" 2>/dev/null || cp -aT --remove-destination "$STORE" "$target"
    for database in "$STORE"/*/*.db; do
        cp --remove-destination "$database" "$target${database#"$STORE"}"
    done
}

load() { on "$1" ctr --namespace k8s.io images import - <"$2" >/dev/null; }

ready() {
    api "/api/v1/nodes/$1" | jq -e --arg since "$2" '
        any(.status.conditions[]; .type == "Ready" and .status == "True" and .lastHeartbeatTime >= $since)
        and all(.spec.taints[]?; .key | test("not-ready|unreachable") | not)'
}

now() { date -u +%FT%TZ; }

up() {
    local count=${1:-} i tool since cpus zones
    [[ $count =~ ^[1-9][0-9]?$ ]] || die "N must be from 1 to 99"
    ! compgen -G "$DIR/*/cgroups" >/dev/null || die "$DIR is in use; take it down first"
    [[ -d /sys/fs/cgroup/memory ]] || die "this lab needs cgroup v1"
    for tool in containerd ctr runc iptables conntrack ip jq curl /usr/bin/python3 /usr/lib/cni/ptp; do
        command -v "$tool" >/dev/null || die "$tool is missing: apt-get install containerd runc" \
            "containernetworking-plugins iptables conntrack iproute2 jq curl python3"
    done
    CONTROL_BIN=$(LAB_VERSION=$VERSION "$CONTROL_PLANE" binaries)
    BIN=$("$HERE/../conda.sh" "kubernetes-node=$VERSION")
    (($# > 1)) || die "up needs the images"
    mkdir -p "$CACHE"
    make_store "${@:2}"

    mkdir -p "$DIR"
    COUNT=$count
    KUBELET_ARGS=${LAB_KUBELET_ARGS:-}
    declare -p BIN COUNT NET KUBELET_ARGS | cut -d' ' -f3- >"$DIR/settings"
    read -ra cpus <<<"${LAB_CPUS:-2}"
    read -ra zones <<<"${LAB_ZONES:-rack-a rack-b}"
    trap down EXIT
    start_control
    since=$(now)
    for ((i = 1; i <= COUNT; i++)); do
        mkdir -p "$DIR/node-$i"
        echo "${cpus[(i - 1) % ${#cpus[@]}]} ${zones[(i - 1) % ${#zones[@]}]}" >"$DIR/node-$i/shape"
        copy_store "node-$i"
        start_node "node-$i"
    done
    for ((i = 1; i <= COUNT; i++)); do await "node-$i" ready "node-$i" "$since"; done
    trap - EXIT
    say "$COUNT nodes are Ready after $SECONDS s; try: $0 exec $DIR control kubectl get nodes"
}

down() {
    local folder
    for folder in "$DIR"/node-* "$DIR/control"; do
        halt "${folder##*/}"
        rm -rf "$folder/disk"
    done
    rm -rf "$DIR"/{lab-state,kubectl-cache,kubeconfig} "$DIR"/{etcd,kube-*}.pid
}

image() {
    local file i
    for file; do
        for ((i = 1; i <= COUNT; i++)); do
            if running "node-$i"; then load "node-$i" "$file"; else say "node-$i is stopped and gets no image"; fi
        done
    done
}

stop() {
    running "$1" || die "$1 is not running"
    # The link goes first, so that no FIN or RST tells the peers.
    on control ip link delete "$1"
    halt "$1"
}

start() {
    local since
    ! running "$1" || die "$1 is running"
    since=$(now)
    halt "$1"
    start_node "$1"
    await "$1" ready "$1" "$since"
}

[[ ${2:-} ]] || die "usage: lab.sh up|running|down|image|exec|stop|start DIR ...; its header says more"
verb=$1
DIR=$(realpath -m -- "$2")
shift 2
case $verb in
    up | down) "$verb" "$@" ;;
    running) running "${1:-control}" ;;
    image | exec | stop | start)
        running control || die "$DIR is not up"
        (($#)) || die "$verb needs more arguments"
        [[ $verb != st* || -f $DIR/$1/shape ]] || die "$1 is not a node"
        # shellcheck source=/dev/null
        source "$DIR/settings"
        "${verb/#exec/on}" "$@"
        ;;
    *) die "unknown command $verb" ;;
esac
