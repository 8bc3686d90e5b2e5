/* SPDX-License-Identifier: Apache-2.0 */

/* Tells libovs_sketch about the switch's interfaces, so that it can tell
 * guests from uplinks, and name them.  It only reads. */

#include <config.h>
#include "sketch/inventory.h"

#include <ovs_sketch.h>
#include <string.h>

#include "classifier.h"
#include "hash.h"
#include "lib/vswitch-idl.h"
#include "netdev.h"
#include "ofproto/ofproto-dpif.h"
#include "ofproto/ofproto-provider.h"
#include "openvswitch/dynamic-string.h"
#include "openvswitch/json.h"
#include "openvswitch/meta-flow.h"
#include "openvswitch/ofp-actions.h"
#include "openvswitch/poll-loop.h"
#include "openvswitch/vlog.h"
#include "packets.h"
#include "seq.h"
#include "smap.h"
#include "timeval.h"
#include "util.h"

VLOG_DEFINE_THIS_MODULE(sketch_inventory);

/* Changes that nothing announces are looked for this often, at most. */
#define CHECK_INTERVAL_MS 50

static struct ovsdb_idl *idl;

/* As of the last check. */
static uint64_t last_version;
static long long int last_check_ms;

/* Whether the main loop has run since then. */
static bool check_is_due;

/* The logical datapath and port that OVN's flows give a guest's frames. */
struct logical_keys {
    uint32_t network;
    uint32_t port;
};

static struct ofproto *
find_ofproto(const struct ovsrec_bridge *bridge)
{
    struct ofproto_dpif *ofproto = ofproto_dpif_lookup_by_name(bridge->name);

    return ofproto ? &ofproto->up : NULL;
}

/* The database does not say which network a guest is on, but table 0 does:
 * see "Architectural Physical Life Cycle of a Packet" in ovn-architecture(7).
 * Both keys are 0 if no such flow is there. */
static struct logical_keys
find_logical_keys(struct ofproto *ofproto,
                  const struct ovsrec_interface *iface)
{
    struct logical_keys keys = { 0, 0 };
    const struct rule_actions *actions;
    const struct ofport *ofport;
    const struct cls_rule *rule;
    const struct ofpact *action;
    struct flow flow;

    ofport = smap_get(&iface->external_ids, "iface-id")
             ? shash_find_data(&ofproto->port_by_name, iface->name) : NULL;
    if (!ofport) {
        return keys;
    }

    memset(&flow, 0, sizeof flow);
    flow.in_port.ofp_port = ofport->ofp_port;
    rule = classifier_lookup(&ofproto->tables[0].cls, ofproto->tables_version,
#ifdef HAVE_CONJ_FLOWS /* Since OVS 3.3. */
                             &flow, NULL, NULL);
#else
                             &flow, NULL);
#endif
    if (!rule) {
        return keys;
    }

    actions = rule_get_actions(rule_from_cls_rule(rule));
    OFPACT_FOR_EACH (action, actions->ofpacts, actions->ofpacts_len) {
        if (action->type == OFPACT_SET_FIELD) {
            const struct ofpact_set_field *set = ofpact_get_SET_FIELD(action);

            if (set->field->id == MFF_METADATA) {
                keys.network = ntohll(set->value->be64);
            } else if (set->field->id == MFF_REG14) {
                keys.port = ntohl(set->value->be32) & UINT16_MAX;
            }
        }
    }
    return keys.network && keys.port ? keys : (struct logical_keys) { 0, 0 };
}

/* Returns the host's own addresses on 'iface', at which tunnels may end. */
static struct json *
addresses_to_json(struct ofproto *ofproto,
                  const struct ovsrec_interface *iface)
{
    struct ofport *port = shash_find_data(&ofproto->port_by_name, iface->name);
    struct json *array = json_array_create_empty();
    struct in6_addr *addresses, *masks;
    int n;

    if (port && !netdev_get_addr_list(port->netdev, &addresses, &masks, &n)) {
        for (int i = 0; i < n; i++) {
            struct ds text = DS_EMPTY_INITIALIZER;

            ipv6_format_mapped(&addresses[i], &text);
            json_array_add(array, json_string_create(ds_cstr(&text)));
            ds_destroy(&text);
        }
        free(addresses);
        free(masks);
    }
    return array;
}

static struct json *
interface_to_json(struct ofproto *ofproto, const struct ovsrec_port *port,
                  const struct ovsrec_interface *iface)
{
    struct logical_keys keys = find_logical_keys(ofproto, iface);
    struct json *json = json_object_create();

    json_object_put_string(json, "name", iface->name);
    json_object_put_string(json, "type", iface->type);
    json_object_put_string(json, "bridge", ofproto->name);
    json_object_put_string(json, "driver",
                           smap_get_def(&iface->status, "driver_name", ""));
    json_object_put(json, "external_ids", smap_to_json(&iface->external_ids));
    json_object_put(json, "options", smap_to_json(&iface->options));
    json_object_put(json, "port_config", smap_to_json(&port->other_config));
    if (port->tag) {
        json_object_put(json, "tag", json_integer_create(*port->tag));
    }
    if (keys.network) {
        json_object_put(json, "network_key",
                        json_integer_create(keys.network));
        json_object_put(json, "port_key", json_integer_create(keys.port));
    }
    if (!strcmp(iface->type, "internal")
        || !strcmp(iface->name, ofproto->name)) {
        json_object_put(json, "addresses", addresses_to_json(ofproto, iface));
    }
    return json;
}

static uint32_t
hash_smap(const struct smap *smap, uint32_t basis)
{
    const struct smap_node *node;

    SMAP_FOR_EACH (node, smap) {
        basis += hash_string(node->value, node->node.hash);
    }
    return hash_int(basis, 0);
}

/* Adds the interfaces of the bridges to 'array', unless that is null.  Returns
 * a hash of all about them that changes without a reconfiguration. */
static uint32_t
visit_interfaces(const struct ovsrec_open_vswitch *cfg, struct json *array)
{
    uint32_t hash = hash_smap(&cfg->external_ids, seq_read(tnl_conf_seq));

    for (size_t i = 0; i < cfg->n_bridges; i++) {
        const struct ovsrec_bridge *bridge = cfg->bridges[i];
        struct ofproto *ofproto = find_ofproto(bridge);

        for (size_t j = 0; ofproto && j < bridge->n_ports; j++) {
            const struct ovsrec_port *port = bridge->ports[j];

            for (size_t k = 0; k < port->n_interfaces; k++) {
                const struct ovsrec_interface *iface = port->interfaces[k];
                struct logical_keys keys = find_logical_keys(ofproto, iface);

                hash = hash_2words(hash_int(keys.network, hash), keys.port);
                hash = hash_smap(&iface->external_ids, hash);
                hash = hash_smap(&iface->status, hash);
                if (array) {
                    json_array_add(array,
                                   interface_to_json(ofproto, port, iface));
                }
            }
        }
    }
    return hash;
}

/* Returns a number that grows with each change of any bridge's flows. */
static uint64_t
flows_version(const struct ovsrec_open_vswitch *cfg)
{
    uint64_t version = 0;

    for (size_t i = 0; i < cfg->n_bridges; i++) {
        struct ofproto *ofproto = find_ofproto(cfg->bridges[i]);

        version += ofproto ? ofproto->tables_version + 1 : 0;
    }
    return version;
}

static struct json *
southbound_to_json(const struct ovsrec_open_vswitch *cfg)
{
    const char *remote = smap_get(&cfg->external_ids, "ovn-remote");
    struct json *json = json_object_create();

    if (remote) {
        json_object_put_string(json, "remote", remote);
    }
    if (cfg->ssl) {
        json_object_put_string(json, "private_key", cfg->ssl->private_key);
        json_object_put_string(json, "certificate", cfg->ssl->certificate);
        json_object_put_string(json, "ca_cert", cfg->ssl->ca_cert);
    }
    return json;
}

/* Returns the database's configuration, once there is a datapath. */
static const struct ovsrec_open_vswitch *
configuration(void)
{
    return tnl_conf_seq ? ovsrec_open_vswitch_first(idl) : NULL;
}

void
sketch_inventory_init(struct ovsdb_idl *idl_)
{
    /* The switch itself leaves these out.  With no alert, a change in them
     * still causes no reconfiguration. */
    idl = idl_;
    ovsdb_idl_add_column(idl, &ovsrec_open_vswitch_col_external_ids);
    ovsdb_idl_omit_alert(idl, &ovsrec_open_vswitch_col_external_ids);
    ovsdb_idl_add_column(idl, &ovsrec_interface_col_external_ids);
    ovsdb_idl_omit_alert(idl, &ovsrec_interface_col_external_ids);
}

/* Tells 'sw' of any change in the database, in the flows of guests' ports, or
 * in the addresses at which tunnels end. */
void
sketch_inventory_run(struct ovs_sketch_switch *sw)
{
    static unsigned int last_seqno;
    static uint32_t last_hash;
    static char *last_text;

    const struct ovsrec_open_vswitch *cfg = configuration();
    bool reconfigured = ovsdb_idl_get_seqno(idl) != last_seqno;
    struct json *json, *interfaces;
    char *text;

    check_is_due = true;
    if (!cfg || (!reconfigured && flows_version(cfg) == last_version
                 && time_msec() < last_check_ms + CHECK_INTERVAL_MS)) {
        return;
    }
    check_is_due = reconfigured;
    last_check_ms = time_msec();
    last_version = flows_version(cfg);
    last_seqno = ovsdb_idl_get_seqno(idl);
    if (!reconfigured && visit_interfaces(cfg, NULL) == last_hash) {
        return;
    }

    json = json_object_create();
    interfaces = json_array_create_empty();
    last_hash = visit_interfaces(cfg, interfaces);
    json_object_put(json, "interfaces", interfaces);
    json_object_put(json, "southbound", southbound_to_json(cfg));
    text = json_to_string(json, JSSF_SORT);
    json_destroy(json);

    if (!nullable_string_is_equal(text, last_text)) {
        static struct vlog_rate_limit rl = VLOG_RATE_LIMIT_INIT(1, 5);
        int error = ovs_sketch_set_inventory(sw, text);

        if (error) {
            VLOG_ERR_RL(&rl, "cannot describe the interfaces: %s",
                        ovs_sketch_strerror(error));
        }
    }
    free(last_text);
    last_text = text;
}

void
sketch_inventory_wait(void)
{
    const struct ovsrec_open_vswitch *cfg = configuration();

    if (cfg && flows_version(cfg) != last_version) {
        poll_immediate_wake();
    } else if (cfg && check_is_due) {
        poll_timer_wait_until(last_check_ms + CHECK_INTERVAL_MS);
    }
}
