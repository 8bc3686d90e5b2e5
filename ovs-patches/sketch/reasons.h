/* SPDX-License-Identifier: Apache-2.0 */

#ifndef SKETCH_REASONS_H
#define SKETCH_REASONS_H 1

/* Why the datapath drops a packet, each with its name in answers. */
#define SKETCH_REASONS                                                  \
    /* The drop action's, in the order of enum xlate_error. */          \
    SKETCH_REASON(PIPELINE, "pipeline")                                 \
    SKETCH_REASON(BRIDGE_NOT_FOUND, "bridge_not_found")                 \
    SKETCH_REASON(RECURSION_TOO_DEEP, "recursion_too_deep")             \
    SKETCH_REASON(TOO_MANY_RESUBMITS, "too_many_resubmits")             \
    SKETCH_REASON(STACK_TOO_DEEP, "stack_too_deep")                     \
    SKETCH_REASON(NO_RECIRC_CONTEXT, "no_recirculation_context")        \
    SKETCH_REASON(RECIRC_CONFLICT, "recirculation_conflict")            \
    SKETCH_REASON(TOO_MANY_MPLS_LABELS, "too_many_mpls_labels")         \
    SKETCH_REASON(INVALID_TUNNEL_METADATA, "invalid_tunnel_metadata")   \
    SKETCH_REASON(UNSUPPORTED_PACKET_TYPE, "unsupported_packet_type")   \
    SKETCH_REASON(CONGESTION, "congestion")                             \
    SKETCH_REASON(FORWARDING_DISABLED, "forwarding_disabled")           \
    /* Any that a later OVS has added. */                               \
    SKETCH_REASON(TRANSLATION_ERROR, "translation_error")               \
                                                                        \
    SKETCH_REASON(NO_OUTPUT, "no_output")                               \
    SKETCH_REASON(METER, "meter")                                       \
    SKETCH_REASON(POLICER, "policer")                                   \
    /* As it is received, and after a recirculation. */                 \
    SKETCH_REASON(INVALID_PACKET, "invalid_packet")                     \
    SKETCH_REASON(INVALID_AGAIN, "invalid_packet")                      \
    SKETCH_REASON(UPCALL_ERROR, "upcall_error")                         \
    SKETCH_REASON(LOCK_ERROR, "lock_error")                             \
    SKETCH_REASON(RECIRC_ERROR, "recirc_error")                         \
    SKETCH_REASON(INVALID_PORT, "invalid_port")                         \
    SKETCH_REASON(INVALID_BOND, "invalid_bond")                         \
    SKETCH_REASON(INVALID_TUNNEL_PORT, "invalid_tunnel_port")           \
    SKETCH_REASON(TUNNEL_PUSH_ERROR, "tunnel_push_error")               \
    SKETCH_REASON(TUNNEL_POP_ERROR, "tunnel_pop_error")                 \
    SKETCH_REASON(NSH_DECAP_ERROR, "nsh_decap_error")                   \
                                                                        \
    /* Those of a port that sends. */                                   \
    SKETCH_REASON(TX_FULL, "tx_full")                                   \
    SKETCH_REASON(PORT_DOWN, "port_down")                               \
    SKETCH_REASON(QOS, "qos")                                           \
    SKETCH_REASON(MTU, "mtu")                                           \
    SKETCH_REASON(OFFLOAD_ERROR, "offload_error")                       \
    SKETCH_REASON(NO_BUFFER, "no_buffer")

enum sketch_reason {
#define SKETCH_REASON(ENUM, NAME) SKETCH_##ENUM,
    SKETCH_REASONS
#undef SKETCH_REASON
    SKETCH_N_REASONS
};

#endif /* sketch/reasons.h */
