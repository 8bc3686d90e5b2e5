# shellcheck shell=bash
# Commands for the small cloud that scripts/cloud-lab starts in the folder CLOUD.
# A VM there is a dummy port, and sends the frames that it is told to.

# on HOST COMMAND...: runs a command for hv1, hv2 or central.
on() {
    local folder=$CLOUD/$1
    env {OVS,OVN}_{RUNDIR,LOGDIR,DBDIR,SYSCONFDIR}="$folder" "${@:2}"
}

nb() {
    ovn-nbctl --timeout=60 --db="unix:$CLOUD/central/nb.sock" "$@"
}

# The Ethernet address of the VM or router port with this number.
mac() {
    printf 'fa:16:3e:00:00:%02x' "$1"
}

# add_network NAME ROUTER NUMBER GATEWAY: a network as Neutron would make it, behind a router.
add_network() {
    nb ls-add "neutron-$1" -- set Logical_Switch "neutron-$1" "external_ids:\"neutron:network_name\"=$1" -- \
        --may-exist lr-add "$2" -- lrp-add "$2" "gateway-$1" "$(mac "$3")" "$4/24" -- \
        lsp-add "neutron-$1" "to-$2-$1" -- lsp-set-type "to-$2-$1" router -- \
        lsp-set-addresses "to-$2-$1" router -- lsp-set-options "to-$2-$1" "router-port=gateway-$1"
}

# plug NAME HOST NUMBER: starts a VM on a host, and waits until its frames would get through.
plug() {
    on "$2" ovs-vsctl add-port br-int "tap-$1" -- set Interface "tap-$1" type=dummy \
        external_ids:iface-id="port-$1" external_ids:vm-uuid="instance-$1" \
        external_ids:attached-mac="\"$(mac "$3")\""
    echo "$2" >"$CLOUD/$1.host"
    on "$2" ovs-vsctl --timeout=60 wait-until Interface "tap-$1" external_ids:ovn-installed=true
    nb --wait=hv sync
}

unplug() {
    on "$(<"$CLOUD/$1.host")" ovs-vsctl del-port "tap-$1"
    nb wait-until Logical_Switch_Port "port-$1" up=false
}

# add_vm NAME HOST NUMBER NETWORK PROJECT ADDRESS
add_vm() {
    nb lsp-add "neutron-$4" "port-$1" -- lsp-set-addresses "port-$1" "$(mac "$3") $6" -- \
        lsp-set-port-security "port-$1" "$(mac "$3") $6" -- set Logical_Switch_Port "port-$1" \
        "external_ids:\"neutron:port_name\"=$1" "external_ids:\"neutron:project_id\"=$5" \
        "external_ids:\"neutron:device_id\"=instance-$1"
    plug "$1" "$2" "$3"
}

# udp FROM-NUMBER TO-NUMBER SOURCE DESTINATION PORT: a frame, as send takes it.
udp() {
    echo "eth(src=$(mac "$1"),dst=$(mac "$2")),eth_type(0x0800),ipv4(src=$3,dst=$4,proto=17,tos=0,ttl=64,frag=no),udp(src=4000,dst=$5)"
}

# arp FROM-NUMBER SOURCE WANTED
arp() {
    echo "eth(src=$(mac "$1"),dst=ff:ff:ff:ff:ff:ff),eth_type(0x0806),arp(sip=$2,tip=$3,op=1,sha=$(mac "$1"),tha=00:00:00:00:00:00)"
}

# send NAME COUNT FRAME: a frame is in OVS's datapath syntax, or in hexadecimal.
send() {
    local left=$2 frames
    while ((left > 0)); do
        # A dummy port queues only so many.
        frames=()
        while ((left > 0 && ${#frames[@]} < 25)); do
            frames+=("$3")
            left=$((left - 1))
        done
        on "$(<"$CLOUD/$1.host")" ovs-appctl netdev-dummy/receive "tap-$1" "${frames[@]}"
    done
}
