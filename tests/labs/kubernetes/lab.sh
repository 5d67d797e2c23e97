#!/usr/bin/env bash
# A Kubernetes control plane on 127.0.0.1 for tests: etcd, kube-apiserver,
# kube-scheduler and kube-controller-manager. No kubelet, no containers.
#
#   lab.sh up DIR      start a new, empty cluster and write DIR/kubeconfig
#   lab.sh restart DIR kill the API server and start it again on the same data
#   lab.sh down DIR    stop the processes recorded in DIR
#
# KUBEBUILDER_ASSETS   folder holding the four binaries; when unset they are
#                      built once from Debian 12's packages and cached
# LAB_QPS              API request rate of the scheduler and of each controller
# LAB_APISERVER_ARGS   extra kube-apiserver flags, separated by spaces
# LAB_SCHEDULER_POLICY a score plugin to use instead of NodeResourcesLeastAllocated
# LAB_CONTROLLERS      replaces the list of controllers
# LAB_CONTROLLER_ARGS  extra kube-controller-manager flags
set -euo pipefail

COMPONENTS=(etcd kube-apiserver kube-scheduler kube-controller-manager)
CACHE=${XDG_CACHE_HOME:-$HOME/.cache}/kubernetes-lab
# The node lifecycle controller is left out: fake nodes send no heartbeats.
CONTROLLERS=deployment,replicaset,statefulset,daemonset,job,disruption,garbagecollector
CONTROLLERS+=,podgc,namespace,serviceaccount,serviceaccount-token,resourcequota,endpoint
CONTROLLERS+=,endpointslice,clusterrole-aggregation,root-ca-cert-publisher

say() { echo "lab: $*" >&2; }
die() { say "$*"; exit 1; }

# Builds the binaries into $CACHE/bin. Packages are unpacked, not installed,
# and apt works on a private state folder, so the system stays as it is.
build() (
    work=$CACHE/build
    rm -rf "$work"
    mkdir -p "$work"/{apt/{lists/partial,cache,parts},root,bin,gopath/src/k8s.io}
    cd "$work"

    # shellcheck disable=SC2016  # apt expands these fields itself
    mirror=$(apt-get indextargets --no-release-info --format '$(RELEASE) $(REPO_URI)' |
        awk '$1 == "bookworm" && !seen++ { print $2 }')
    [[ $mirror ]] || die "apt has no Debian 12 (bookworm) source; set KUBEBUILDER_ASSETS"
    for type in deb deb-src; do
        echo "$type [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror bookworm main"
    done >apt/sources.list
    apt=(apt-get -q
        -o "Dir::Etc::SourceList=$work/apt/sources.list" -o "Dir::Etc::SourceParts=$work/apt/parts"
        -o "Dir::State::Lists=$work/apt/lists" -o "Dir::Cache=$work/apt/cache")
    "${apt[@]}" update
    "${apt[@]}" download etcd-server golang-1.19-go golang-1.19-src golang-github-modern-go-reflect2-dev
    "${apt[@]}" source --download-only kubernetes
    for deb in ./*.deb; do dpkg-deb -x "$deb" root; done
    dpkg-source -x kubernetes_*.dsc gopath/src/k8s.io/kubernetes
    cp root/usr/bin/etcd bin/

    # Debian's version reads 1.20.5+really1.20.2; the last part is the true one.
    version=$(echo kubernetes_*.orig.tar.gz | sed -E 's/.*[_a-z]([0-9.]+)\.orig\.tar\.gz/\1/')
    IFS=. read -r major minor _ <<<"$version"

    export GOROOT=$work/root/usr/lib/go-1.19 GOPATH=$work/gopath GOCACHE=$work/gocache
    export GO111MODULE=off GOPROXY=off GOENV=off GOFLAGS='' CGO_ENABLED=0
    export PATH=$GOROOT/bin:$PATH
    cd gopath/src/k8s.io/kubernetes

    # The vendored reflect2 predates Go 1.18 and corrupts memory under Go 1.19:
    # the API server starts, then panics on JSON requests. Debian's copy is newer.
    rm -r vendor/github.com/modern-go/reflect2
    cp -r "$work/root/usr/share/gocode/src/github.com/modern-go/reflect2" vendor/github.com/modern-go/

    # The source lacks one generated file, the API server's OpenAPI definitions.
    nice go build -o "$work/openapi-gen" ./vendor/k8s.io/kube-openapi/cmd/openapi-gen
    inputs=$(grep -rl --include='*.go' '^// +k8s:openapi-gen=' cmd pkg staging/src |
        grep -v -e code-generator -e sample-apiserver |
        sed -E 's|/[^/]+$||; s|^staging/src|vendor|; s|^|k8s.io/kubernetes/|' | sort -u | paste -sd,)
    nice "$work/openapi-gen" -i "$inputs" -p k8s.io/kubernetes/pkg/generated/openapi \
        -O zz_generated.openapi -h /dev/null -r /dev/null

    ldflags='-s -w'
    for package in component-base/version client-go/pkg/version; do
        for value in "gitVersion=v$version" "gitMajor=$major" "gitMinor=$minor"; do
            ldflags+=" -X k8s.io/kubernetes/vendor/k8s.io/$package.$value"
        done
    done
    # "providerless" compiles the cloud providers out.
    nice go build -tags providerless -gcflags=all=-dwarf=false -ldflags "$ldflags" -o "$work/bin/" \
        ./cmd/kube-apiserver ./cmd/kube-scheduler ./cmd/kube-controller-manager

    mv "$work/bin" "$CACHE/bin"
    rm -rf "$work"
)

find_binaries() {
    BIN=${KUBEBUILDER_ASSETS:-$CACHE/bin}
    if [[ -z ${KUBEBUILDER_ASSETS:-} && ! -d $BIN ]]; then
        mkdir -p "$CACHE"
        (
            flock 9
            [[ ! -d $BIN ]] || exit 0
            say "building Kubernetes from Debian's source package; log: $CACHE/build.log"
            trap 'tail -n 20 "$CACHE/build.log" >&3' EXIT
            exec 3>&2 >"$CACHE/build.log" 2>&1
            build
            trap - EXIT
        ) 9>"$CACHE/lock"
    fi
    for name in "${COMPONENTS[@]}"; do
        [[ -x $BIN/$name ]] || die "$BIN/$name is missing"
    done
}

# A pid file holds the pid and its start time, so a reused pid never matches.
started_at() { sed 's/.*) //' "/proc/$1/stat" 2>/dev/null | awk '$1 != "Z" { print $20 }'; }

running() {
    local pid since
    [[ -f $DIR/$1.pid ]] && read -r pid since <"$DIR/$1.pid" &&
        [[ $since && $(started_at "$pid") == "$since" ]]
}

start() {
    local name=$1
    shift
    printf '%s\0' "$@" >"$DIR/$name.args"
    # An empty environment keeps proxy settings and ETCD_* variables out.
    env -i "$BIN/$name" "$@" </dev/null >"$DIR/$name.log" 2>&1 &
    echo "$! $(started_at $!)" >"$DIR/$name.pid"
}

# await NAME COMMAND...: repeats COMMAND until it succeeds, while NAME lives.
await() {
    local name=$1 deadline=$((SECONDS + 120))
    shift
    until "$@" >/dev/null 2>&1; do
        if ! running "$name" || ((SECONDS > deadline)); then
            tail -n 20 "$DIR/$name.log" >&2
            die "$name did not come up; see $DIR/$name.log"
        fi
        sleep 0.2
    done
}

get() { curl -q --fail --silent --noproxy '*' --max-time 5 "$@"; }
api() { get --cacert "$STATE/ca.crt" -H "Authorization: Bearer $TOKEN" "$SERVER$1"; }

# Old releases open a plain HTTP port unless a flag, since removed, closes it.
zero_if_known() {
    if "$BIN/$1" --help 2>&1 | grep -E "^ +$2 " >/dev/null; then echo "$2=0"; fi
}

# With a configuration file the scheduler ignores the flags that the file can replace.
scheduler_config() {
    [[ ${LAB_SCHEDULER_POLICY:-} ]] || return 0
    cat >"$STATE/scheduler.yaml" <<YAML
apiVersion: kubescheduler.config.k8s.io/v1beta1
kind: KubeSchedulerConfiguration
clientConnection: {kubeconfig: "$DIR/kubeconfig", qps: ${LAB_QPS:-50}, burst: ${LAB_QPS:-100}}
leaderElection: {leaderElect: false}
healthzBindAddress: 127.0.0.1:$health_port
metricsBindAddress: 127.0.0.1:$health_port
profiles:
- plugins:
    score:
      disabled: [{name: NodeResourcesLeastAllocated}]
      enabled: [{name: $LAB_SCHEDULER_POLICY, weight: 1}]
YAML
    echo "--config=$STATE/scheduler.yaml"
}

make_keys() (
    cd "$STATE"
    new=(openssl req -x509 -config /dev/null -days 365 -nodes
        -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -addext subjectKeyIdentifier=hash)
    "${new[@]}" -subj /CN=lab-ca -keyout ca.key -out ca.crt \
        -addext basicConstraints=critical,CA:TRUE -addext keyUsage=critical,keyCertSign
    "${new[@]}" -subj /CN=lab -keyout server.key -out server.crt -CA ca.crt -CAkey ca.key \
        -addext subjectAltName=IP:127.0.0.1 -addext extendedKeyUsage=serverAuth \
        -addext authorityKeyIdentifier=keyid
    openssl genrsa -out accounts.key 2048
) 2>"$DIR/openssl.log"

up() {
    for name in "${COMPONENTS[@]}"; do
        ! running "$name" || die "$DIR is already up"
    done
    find_binaries
    umask 077
    STATE=$DIR/lab-state
    rm -rf "$STATE"
    mkdir -p "$STATE"
    trap down EXIT

    read -r etcd_port peer_port api_port health_port < <(python3 -c '
import socket
held = [socket.create_server(("127.0.0.1", 0)) for _ in range(4)]
print(*(s.getsockname()[1] for s in held))')
    local etcd=http://127.0.0.1:$etcd_port peer=http://127.0.0.1:$peer_port
    SERVER=https://127.0.0.1:$api_port
    TOKEN=$(openssl rand -hex 24)
    make_keys
    echo "$TOKEN,admin,admin,system:masters" >"$STATE/tokens.csv"
    cat >"$DIR/kubeconfig" <<YAML
apiVersion: v1
kind: Config
current-context: lab
contexts:
- {name: lab, context: {cluster: lab, user: admin}}
clusters:
- {name: lab, cluster: {server: "$SERVER", certificate-authority-data: "$(base64 -w0 "$STATE/ca.crt")"}}
users:
- {name: admin, user: {token: "$TOKEN"}}
YAML

    start etcd --name=lab --data-dir="$STATE/etcd" --unsafe-no-fsync \
        --listen-client-urls="$etcd" --advertise-client-urls="$etcd" \
        --listen-peer-urls="$peer" --initial-advertise-peer-urls="$peer" --initial-cluster="lab=$peer"
    await etcd get "$etcd/health"

    local client=(--kubeconfig="$DIR/kubeconfig" --leader-elect=false --bind-address=127.0.0.1 --secure-port=0)
    [[ -z ${LAB_QPS:-} ]] || client+=(--kube-api-qps="$LAB_QPS" --kube-api-burst="$LAB_QPS")

    # shellcheck disable=SC2046,SC2086  # word splitting is intended
    {
        start kube-apiserver --etcd-servers="$etcd" \
            --bind-address=127.0.0.1 --advertise-address=127.0.0.1 --secure-port="$api_port" \
            --endpoint-reconciler-type=none \
            --tls-cert-file="$STATE/server.crt" --tls-private-key-file="$STATE/server.key" \
            --token-auth-file="$STATE/tokens.csv" --authorization-mode=RBAC \
            --service-account-issuer="$SERVER" --service-account-key-file="$STATE/accounts.key" \
            --service-account-signing-key-file="$STATE/accounts.key" \
            --service-cluster-ip-range=10.96.0.0/16 ${LAB_APISERVER_ARGS:-}
        await kube-apiserver api /readyz

        start kube-scheduler "${client[@]}" $(scheduler_config) $(zero_if_known kube-scheduler --port)
        start kube-controller-manager "${client[@]}" $(zero_if_known kube-controller-manager --port) \
            --controllers="${LAB_CONTROLLERS:-$CONTROLLERS}" --root-ca-file="$STATE/ca.crt" \
            --service-account-private-key-file="$STATE/accounts.key" ${LAB_CONTROLLER_ARGS:-}
    }
    # Pods are refused until their namespace has its default ServiceAccount.
    await kube-controller-manager api /api/v1/namespaces/default/serviceaccounts/default
    await kube-scheduler running kube-scheduler

    trap - EXIT
    say "$("$BIN/kube-apiserver" --version) is up after $SECONDS s; KUBECONFIG=$DIR/kubeconfig"
}

restart() {
    local pid arguments
    running kube-apiserver || die "$DIR is not up"
    find_binaries
    read -r pid _ <"$DIR/kube-apiserver.pid"
    kill -KILL "$pid"
    STATE=$DIR/lab-state
    SERVER=$(grep -o 'https://[0-9.:]*' "$DIR/kubeconfig")
    TOKEN=$(cut -d, -f1 "$STATE/tokens.csv")
    # The process reads as dead before its last thread has let go of the port.
    await etcd python3 -c "import socket; socket.create_server(('127.0.0.1', ${SERVER##*:}))"
    mapfile -d '' arguments <"$DIR/kube-apiserver.args"
    start kube-apiserver "${arguments[@]}"
    await kube-apiserver api /readyz
}

down() {
    local i name pid deadline
    for ((i = ${#COMPONENTS[@]} - 1; i >= 0; i--)); do
        name=${COMPONENTS[i]}
        if running "$name"; then
            read -r pid _ <"$DIR/$name.pid"
            kill "$pid" 2>/dev/null || true
            deadline=$((SECONDS + 5))
            while running "$name"; do
                ((SECONDS < deadline)) || kill -KILL "$pid" 2>/dev/null || true
                sleep 0.1
            done
        fi
        rm -f "$DIR/$name.pid"
    done
}

[[ $# == 2 && $2 && $1 =~ ^(up|restart|down)$ ]] || die "usage: lab.sh up|restart|down DIR"
DIR=$(realpath -m -- "$2")
"$1"
