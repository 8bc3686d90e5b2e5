# shellcheck shell=bash
# What the scripts share. Sourcing it sets ROOT to the top of the checkout.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
export CARGO_TARGET_DIR=$ROOT/target
# Debian keeps ip and others off an ordinary user's path.
PATH=$PATH:/usr/sbin:/sbin

say() {
    echo "${0##*/}: $*" >&2
}

die() {
    say "$@"
    exit 1
}

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

update_packages() {
    as_root apt-get -qq update >&2
}

# Installs those of the given Debian packages that are missing.
install_packages() {
    local package missing=()
    if ! command -v dpkg-query >/dev/null; then
        say "this is not Debian, so see for yourself that these are installed: $*"
        return
    fi
    for package in "$@"; do
        if [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) != installed ]]; then
            missing+=("$package")
        fi
    done
    ((${#missing[@]})) || return 0
    say "installing ${missing[*]}"
    update_packages
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get -qq install -y --no-install-recommends "${missing[@]}" >/dev/null
}

# Unpacks Debian packages into a new folder, for those that would change the host if installed.
unpack_packages() {
    local folder=$1 package
    shift
    rm -rf "$folder.new"
    mkdir -p "$folder.new"
    (
        cd "$folder.new" || exit
        download=(apt-get -qq -o APT::Sandbox::User=root download "$@")
        "${download[@]}" 2>/dev/null || { update_packages && "${download[@]}"; }
    ) || die "cannot fetch $*"
    for package in "$folder.new"/*.deb; do
        dpkg-deb --extract "$package" "$folder.new"
        rm "$package"
    done
    mv "$folder.new" "$folder"
}

# Installing OVN would start its servers, and bring a second switch.
unpack_ovn() {
    install_packages libunbound8
    [[ -d $ROOT/target/ovn ]] || unpack_packages "$ROOT/target/ovn" ovn-central ovn-common ovn-host
}

# Installs or unpacks the programs that the tests run.
install_test_tools() {
    install_packages build-essential chromium chromium-driver ethtool faketime groff-base openssl \
        shellcheck tmux tshark valgrind
    command -v npm >/dev/null || install_packages nodejs npm
    # Installing these would start servers that listen to the network.
    [[ -d "$ROOT"/target/nfdump ]] || unpack_packages "$ROOT"/target/nfdump nfdump nfdump-sflow
    [[ -d "$ROOT"/target/nats ]] || unpack_packages "$ROOT"/target/nats nats-server
    [[ -d "$ROOT"/target/prometheus ]] || unpack_packages "$ROOT"/target/prometheus prometheus
    # Debian 13 has this in a package of its own.
    if [[ ! -f "$ROOT"/target/prometheus/usr/bin/promtool ]]; then
        unpack_packages "$ROOT"/target/promtool promtool
        mv "$ROOT"/target/promtool/usr/bin/promtool "$ROOT"/target/prometheus/usr/bin/
        rm -r "$ROOT"/target/promtool
    fi
    unpack_ovn
}

# Prints where Debian's package of the OVS source has its tree, under the root $1. On Debian 12 that
# is an archive.
debian_ovs_source() {
    local folder=$1/usr/src/openvswitch
    if [[ -f $folder/openvswitch.tar.gz ]]; then echo "$folder/openvswitch.tar.gz"; else echo "$folder"; fi
}

# Copies the OVS tree in the folder or archive $1 into the new folder $2.
copy_ovs_source() {
    mkdir "$2"
    if [[ -d $1 ]]; then
        tar -C "$1" --exclude=.git -cf - . | tar -C "$2" --no-same-owner -xf -
    else
        tar -C "$2" --strip-components=1 --no-same-owner -xf "$1"
    fi
}

# Patches the OVS tree in the current folder. Drops are counted only where all their hooks fit.
patch_ovs() {
    local apply=(patch -p1 --quiet --forward --fuzz=0 --no-backup-if-mismatch -i) name
    if [[ ! -f lib/dpif-netdev-private-thread.h ]]; then
        "${apply[@]}" "$ROOT/ovs-patches/ovs-sketch-4.0.patch"
        return
    fi
    "${apply[@]}" "$ROOT/ovs-patches/ovs-sketch.patch" || return
    for name in events events-tso-3.1; do
        "${apply[@]}" "$ROOT/ovs-patches/$name.patch" --dry-run &>/dev/null || break
        "${apply[@]}" "$ROOT/ovs-patches/$name.patch" || return
    done
}

# Copies a file only if it differs, so that make sees no change where there is none.
update() {
    cmp -s "$1" "$2" || install -D -m 644 "$1" "$2"
}

# Puts the library that a switch links, and its header, under a prefix. More words go to cargo.
build_library() {
    (cd "$ROOT" && cargo build --quiet --locked --profile switch --lib --no-default-features "${@:2}")
    update "$ROOT/target/switch/libovs_sketch.a" "$1/lib/libovs_sketch.a"
    update "$ROOT/include/ovs_sketch.h" "$1/include/ovs_sketch.h"
}

# Builds target/PROFILE/ovs-sketch. A debug build is made along with a small test, so that the crates
# have the features of the tests' build, and none is compiled twice.
build_program() {
    case $1 in
    release) (cd "$ROOT" && cargo build --quiet --locked --release --bin ovs-sketch) ;;
    debug) (cd "$ROOT" && cargo build --quiet --locked --workspace --bins --test layout) ;;
    esac
}

# Ends a package's version, so that apt takes each build for an upgrade of the one before.
build_stamp() {
    date -u -d "@${SOURCE_DATE_EPOCH:-$EPOCHSECONDS}" +%Y%m%d.%H%M%S
}

# Prints a folder as an initramfs.
archive() {
    (cd "$1" && find . | cpio --quiet --create --format=newc --owner=0:0) | gzip -1
}

# Builds the benchmark's way into DPDK's sketch, which needs the packages of scripts/build-ovs.
build_rte_member() {
    local flags
    read -ra flags < <(pkg-config --cflags --libs libdpdk)
    cc -O2 -Wall -Wextra -Werror -DALLOW_EXPERIMENTAL_API "$ROOT/benches/rte_member.c" "${flags[@]}" \
        -o "$ROOT/target/rte_member"
}

# Builds what the forwarding benchmark preloads into the switch that scripts/build-ovs built.
build_alternate() {
    local tree=$ROOT/target/ovs flags
    read -ra flags < <(pkg-config --cflags libdpdk)
    cc -O2 -Wall -Wextra -Werror -shared -fPIC "${flags[@]}" -I"$tree" -I"$tree/include" -I"$tree/lib" \
        "$ROOT/benches/forwarding/alternate.c" -o "$ROOT/target/alternate.so"
}
