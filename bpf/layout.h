/* SPDX-License-Identifier: Apache-2.0 */

/* The memory that the kernel's program shares with its reader.
 * src/capture/kernel/memory.rs has the same layout. */

#ifndef LAYOUT_H
#define LAYOUT_H 1

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;

#define RING_BYTES (1 << 20)
#define MAX_BODY 488            /* In the ring. */
#define MAX_KEPT_BODY 200       /* In the table of large flows. */
#define BUCKETS 256
#define WAYS 4
#define CELLS 1024
#define PORT_CELLS 256
#define RECENT_BITS 8

/* What the reader needs. */
enum {
    NEEDS_FRAMES = 1 << 0,      /* More than a short record has. */
    NEEDS_TUNNELS = 1 << 1,     /* The headers inside a tunnel. */
    NEEDS_DETAILS = 1 << 2,     /* Ethernet addresses, TCP's flags, DSCP. */
    NEEDS_IDS = 1 << 3,         /* 40 bytes behind the IP header. */
    NEEDS_TIMES = 1 << 4,
    NEEDS_FENCE = 1 << 5,       /* This processor reorders stores. */
};

/* A record's flags. */
enum {
    IS_SHORT = 1 << 0,
    IS_TAGGED = 1 << 1,
    IS_RAW_IP = 1 << 2,
    IS_FROM_TUNNEL = 1 << 3,    /* The body starts with a struct tunnel. */
    HAS_IPV6_REMOTE = 1 << 4,
};

struct summary {
    u32 ifindex;
    u32 length;                 /* Of all its segments, each with headers. */
    u16 segments;
    u16 vlan;
    u16 body_length;
    u8 flags;
    u8 transport;               /* Half the offset of the innermost ports. */
};

/* Bytes 8 to 23 of a plain IPv4 packet: its protocol, addresses and ports. */
struct short_record {
    struct summary summary;
    u64 ip[2];
};

/* Any other packet's.  Its body has the frame's first bytes. */
struct record {
    struct summary summary;
    u64 time_ns;
    u8 body[];
};

/* What is left of a tunnel header that the kernel has removed. */
struct tunnel {
    u32 remote[4];
    u8 option[8];               /* Geneve's first. */
    u32 key;
    u32 unused;
};

struct traffic {
    u64 packets;
    u64 bytes;
};

struct bucket {
    u64 hashes[WAYS];           /* 0 is a free place. */
    struct traffic sizes[WAYS];
    u64 votes;                  /* Against the smallest of them. */
};

/* A flow's first packet stands for all of them. */
struct entry {
    u32 outer_cell;
    u32 inner_cell;
    u64 record[(sizeof(struct record) + MAX_KEPT_BODY) / 8];
};

struct table {
    struct traffic total;

    /* What is in no bucket, summed in three ways.  The two rows of cells
     * bound what any one five-tuple has there, outside or inside a tunnel. */
    struct traffic by_port[PORT_CELLS];
    struct traffic by_outer[CELLS];
    struct traffic by_inner[CELLS];
    struct traffic unparsed;    /* In neither row. */

    struct bucket buckets[BUCKETS];
    struct entry entries[BUCKETS * WAYS];
};

/* Packets by which the daemon can tell whether tunnels count once. */
struct tunnel_counts {
    u64 delivered;              /* Reached the host through a port. */
    u64 skipped;                /* Left a tunnel, and were taken for those. */
    u64 encrypted;              /* Were delivered in IPsec. */
    u64 unexplained;            /* In IPsec that no tunnel port asks for. */
};

/* The ends and the kind of a tunnel's packet. */
struct path {
    u32 src[4];
    u32 dst[4];
    u32 proto;                  /* ESP also if that is in UDP. */
    u32 dport;                  /* UDP's, or else 0. */
};

/* A remote's last packet that reached the host through a port, on one CPU. */
struct delivery {
    struct path path;
    u64 time_ns;
};

/* A hash is the sum of 32-bit words, each times a secret number of its own.
 * Two flows have one hash with a chance of at most 1 in 2**32, whoever chose
 * them.  These are the numbers for a frame, with the most used ones first. */
struct frame_keys {
    u64 proto, ports, ethernet[3], addresses[8], vlan, type, dscp, tcp_flags;
};

struct keys {
    u64 ifindex, vlan, vni, option[2];
    struct frame_keys outer, inner;
    u64 overhead, tunnel[sizeof(struct tunnel) / 4];
};

struct cpu {
    /* Written by the program alone. */
    struct {
        u64 head;
        u64 visits;             /* Odd while a table is in use. */
        struct traffic total;
        struct tunnel_counts tunnels;
        u64 fragmented;         /* The tunnel packet that was cut up last. */
    } __attribute__((aligned(128)));

    /* Written by the reader alone. */
    struct {
        u64 tail;
        u64 table;              /* The one to use.  The other is read. */
        u64 needs;
        struct keys keys;
    } __attribute__((aligned(128)));

    /* A record that starts near the end runs on, and does not wrap. */
    u8 ring[RING_BYTES + sizeof(struct record) + MAX_BODY];
    struct table tables[2];

    /* By a hash of the remote.  Only the program uses these. */
    struct delivery recent[1 << RECENT_BITS];
};

/* What the daemon knows, so that a packet counts only once. */
enum {
    FACT_INTERNAL_PORT = 1,     /* An ifindex. */
    FACT_TUNNEL,                /* An IP protocol, and UDP's port. */
    FACT_STANDBY,               /* The ifindex of a bond's member. */
    FACT_OWN_ADDRESS,           /* One of the host's. */
    FACT_REMOTE,                /* A tunnel's other end, or zeros for any. */
    FACT_ENCRYPTED_REMOTE,      /* The same, if the tunnel asks for IPsec. */
    FACT_OTHER_REMOTES,         /* Stands for all that have no FACT_REMOTE. */
};

/* An IPv4 address is the first word. */
struct fact {
    u32 kind;
    u32 value[4];
};

#endif
