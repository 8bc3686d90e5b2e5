/* SPDX-License-Identifier: Apache-2.0 */

/* The functions that need the private structures of lib/dpif-netdev.c.  Only
 * that file includes this one. */

#ifdef HAVE_SKETCH

/* Returns what stands for 'port_no' in ovs-sketch, or 0 if it is a tunnel or
 * no port at all.  Only the thread that runs 'pmd' may call this. */
uint32_t
dpif_netdev_sketch_port(const struct dp_netdev_pmd_thread *pmd,
                        odp_port_t port_no)
{
    const struct tx_port *p = pmd_send_port_cache_lookup(pmd, port_no);

    return p ? p->port->sketch_port : 0;
}

/* Sends and frees 'batch', which may be empty, through the port called 'name',
 * and stores that port's counters in 'stats' unless it is null.  Returns the
 * port's MTU, or -1 if no port of that name can send.  For an empty batch it
 * returns 0 while the link is down. */
int
dpif_netdev_sketch_send(const char *name, struct dp_packet_batch *batch,
                        struct netdev_stats *stats)
{
    struct shash_node *node;
    int mtu = -1;

    ovs_mutex_lock(&dp_netdev_mutex);
    SHASH_FOR_EACH (node, &dp_netdevs) {
        struct dp_netdev *dp = node->data;
        struct dp_netdev_pmd_thread *pmd;
        struct tx_port *p;

        pmd = mtu < 0 ? dp_netdev_get_pmd(dp, NON_PMD_CORE_ID) : NULL;
        if (!pmd) {
            continue;
        }
        ovs_mutex_lock(&dp->non_pmd_mutex);
        HMAP_FOR_EACH (p, node, &pmd->send_port_cache) {
            if (strcmp(netdev_get_name(p->port->netdev), name)) {
                continue;
            }
            if (netdev_get_mtu(p->port->netdev, &mtu)) {
                mtu = ETH_PAYLOAD_MAX;
            }
            if (stats) {
                netdev_get_stats(p->port->netdev, stats);
            }
            if (!dp_packet_batch_is_empty(batch)) {
                pmd_thread_ctx_time_update(pmd);
                dp_execute_output_action(pmd, batch, true, p->port->port_no);
                dp_netdev_pmd_flush_output_packets(pmd, true);
            } else if (!netdev_get_carrier(p->port->netdev)) {
                mtu = 0;
            }
            break;
        }
        ovs_mutex_unlock(&dp->non_pmd_mutex);
        dp_netdev_pmd_unref(pmd);
    }
    ovs_mutex_unlock(&dp_netdev_mutex);

    if (mtu < 0) {
        dp_packet_delete_batch(batch, true);
    }
    return mtu;
}

#endif /* HAVE_SKETCH */
