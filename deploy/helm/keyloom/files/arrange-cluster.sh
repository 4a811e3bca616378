#!/bin/sh
# Brings a cluster to PRIMARIES primaries with REPLICAS replicas each, on the pods NAME-0 and up.
#
#   shrink  moves every slot off the pods and the primaries that are about to go, and removes those pods
#   grow    forms the cluster or adds the new pods, and evens out the replicas and the slots
#
# Each step looks at the cluster afresh, so a run that was cut short can be repeated.
set -eu
pods=$((PRIMARIES * (REPLICAS + 1)))

# shellcheck disable=SC2086 # TLS_OPTIONS is several words.
cli() { valkey-cli ${TLS_OPTIONS-} "$@"; }
manage() { cli --cluster "$@" --cluster-yes; }
address() { getent ahosts "$NAME-$1" | awk 'NR == 1 { print $1 ":6379" }'; }
ask() {
    pod=$1
    shift
    cli -e -h "$NAME-$pod" "$@"
}

await() {
    deadline=$(($(date +%s) + WAIT_SECONDS))
    until "$@" >/dev/null 2>&1; do
        [ "$(date +%s)" -lt "$deadline" ] || { echo "Gave up waiting for: $*" >&2 && exit 1; }
        sleep 0.3
    done
}

# What a pod knows, as lines of: ordinal, id, role, primary's id, slots. An `empty` one is a primary
# without slots.
view() {
    ask "$1" cluster nodes | awk '{
        sub(/:.*/, "", $2); sub(/.*-/, "", $2)
        slots = ""
        for (i = 9; i <= NF; i++) if ($i !~ /^\[/) slots = slots "," $i
        role = $3 ~ /fail|noaddr|handshake/ ? "absent" : $3 ~ /slave/ ? "replica" : slots ? "primary" : "empty"
        print $2 == "" ? "?" : $2, $1, role, $4, slots
    }' | sort -n
}
with_role() { view "$seed" | awk -v role="$1" '$3 == role { print $1 }'; }
id_of() { ask "$1" cluster myid; }
has_role() { with_role "$2" | grep -qx "$1"; }
is_member() { view "$seed" | grep -q " $(id_of "$1") "; }
is_in_sync() { ask "$1" info replication | grep -q -e role:master -e master_link_status:up; }
has_no_heir_waiting() { ! view "$seed" | grep -q " replica $1 "; }
all_agree() {
    known=$(view "$seed")
    case $known in "" | *absent*) return 1 ;; esac
    for member in $(echo "$known" | cut -d' ' -f1); do
        [ "$(view "$member")" = "$known" ] && is_in_sync "$member" || return 1
    done
}

# The first pod that knows of any slot. One that has lost its volume knows of none.
find_seed() {
    for seed in $(seq 0 $((pods - 1))); do
        if view "$seed" | grep -q ' primary '; then return 0; fi
    done
    seed=0
    return 1
}

# Each primary as: its number of replicas, its ordinal, its last replica. The fewest come first.
coverage() {
    view "$seed" | awk '
        $3 == "replica" { count[$4]++; last[$4] = $1 }
        $3 == "primary" { ordinal[$2] = $1 }
        END { for (id in ordinal) print count[id] + 0, ordinal[id], last[id] }' | sort -n -k1,1 -k2,2
}
least_covered() { coverage | awk 'NR == 1 { print $2 }'; }
spare_replica() { coverage | awk 'END { print $3 }'; }

follow() {
    ask "$1" cluster replicate "$(id_of "$2")"
    await all_agree
}

remove() {
    manage del-node "$(address "$seed")" "$(id_of "$1")"
    await all_agree
}

join() {
    # The others ignore a removed node's id for a minute. A primary with keys refuses this.
    ask "$1" cluster reset hard
    manage add-node "$(address "$1")" "$(address "$seed")"
    await is_member "$1"
    await all_agree
}

# Forgets the earlier lives of pods that came back without their volumes, and closes open slots.
mend() {
    members=$(view "$seed" | awk '$1 != "?" { print $1 }')
    living=$(for member in $members; do await ask "$member" ping && id_of "$member"; done)
    for id in $(view "$seed" | cut -d' ' -f2 | grep -vxF "$living"); do
        await has_no_heir_waiting "$id"
        for member in $members; do ask "$member" cluster forget "$id" >/dev/null 2>&1 || true; done
    done
    await all_agree
    manage check "$(address "$seed")" >/dev/null || manage fix "$(address "$seed")"
}

shrink() {
    find_seed || return 0
    leaving=$(view "$seed" | awk -v pods="$pods" '$1 + 0 >= pods { print $1 }' | uniq)
    [ -n "$leaving$(with_role primary | sed "1,${PRIMARIES}d")" ] || return 0
    mend
    weights=$(for pod in $(with_role primary | sed "1,${PRIMARIES}d"); do echo "$(id_of "$pod")=0"; done)
    # shellcheck disable=SC2086 # One word for each.
    [ -z "$weights" ] || manage rebalance "$(address "$seed")" --cluster-weight $weights
    await all_agree
    for old in $(with_role primary | awk -v pods="$pods" '$1 >= pods'); do
        heir=$(view "$seed" | awk -v pods="$pods" -v id="$(id_of "$old")" '
            $1 < pods && $3 != "primary" { print ($4 != id), $1 }' | sort -n | awk 'NR == 1 { print $2 }')
        follow "$heir" "$old"
        ask "$heir" cluster failover
        await has_role "$heir" primary
        await all_agree
    done
    for old in $leaving; do ! is_member "$old" || remove "$old"; done
}

grow() {
    for new in $(seq 0 $((pods - 1))); do await ask "$new" ping; done
    if ! find_seed; then
        # shellcheck disable=SC2046 # One word for each.
        manage create $(for new in $(seq 0 $((PRIMARIES - 1))); do address "$new"; done)
    fi
    mend
    for new in $(seq 0 $((pods - 1))); do is_member "$new" || join "$new"; done
    lacking=$((PRIMARIES - $(with_role primary | wc -l)))
    while [ "$(with_role empty | wc -l)" -lt "$lacking" ]; do
        freed=$(spare_replica)
        seed=$(least_covered)
        remove "$freed"
        join "$freed"
    done
    for new in $(with_role empty | awk -v kept="$lacking" 'NR > kept'); do
        follow "$new" "$(least_covered)"
    done
    [ "$lacking" -le 0 ] || manage rebalance "$(address "$seed")" --cluster-use-empty-masters
    await all_agree
    while [ "$(coverage | awk 'NR == 1 { print $1 }')" -lt "$REPLICAS" ]; do
        follow "$(spare_replica)" "$(least_covered)"
    done
    manage rebalance "$(address "$seed")"
    await all_agree
    manage check "$(address "$seed")"
}

case $1 in
    shrink) shrink ;;
    grow) grow ;;
esac
