// Takes the engine's frames, each for the socket of the worker that owns it, and leaves all
// others to the kernel. It includes no system header, so clang alone builds it.
//
// With READ_STRIPPED_TAGS it also asks the driver for a VLAN tag that is not in the frame. That
// needs native mode and Linux 6.8.
//
// With GUARD_TAGS it stops taking frames once their tags may be hidden. That needs the kernel's BTF.

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;

#define SECTION(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))

// From <linux/bpf.h>.
struct xdp_md {
    u32 data, data_end, data_meta, ingress_ifindex, rx_queue_index;
};
enum { XDP_DROP = 1, XDP_PASS = 2, XDP_REDIRECT = 4 };
enum { BPF_MAP_TYPE_ARRAY = 2, BPF_MAP_TYPE_XSKMAP = 17, BPF_F_MMAPABLE = 1 << 10 };
static void *(*const bpf_map_lookup_elem)(void *map, const void *key) = (void *)1;
static long (*const bpf_redirect_map)(void *map, u64 key, u64 otherwise) = (void *)51;

enum { MAX_DESTINATIONS = 256 + 64 + 2, MAX_ETHER_TYPES = 8, NO_KEY = 0xffff };

enum { VLAN_TYPE = 0x8100, VLAN_ID_MASK = 0xfff, ADDRESSES = 12, TAG = 4 };

// `settings` in program.rs writes this. It is fixed before loading, so the verifier removes the
// branches that do not apply.
const volatile struct {
    u64 destinations[MAX_DESTINATIONS]; // our MAC addresses, broadcast, then the groups
    u64 forbidden_features, hiding_features, filter_features;
    u16 ether_types[MAX_ETHER_TYPES];
    u16 destination_count, address_count;
    u16 ether_type_count; // zero for ISO's framing
    u16 key_at, vlan, promiscuous, workers;
    u16 checks_peer, has_rdonly_cast, padding[3];
} settings;

// Entry `queue * workers + worker` is the socket for that worker's frames on that queue.
struct {
    int (*type)[BPF_MAP_TYPE_XSKMAP];
    int (*max_entries)[1];
    u32 *key;
    u32 *value;
} sockets SECTION(".maps");

// What the program tells the process while it runs: `Status` in program.rs.
struct status {
    u64 unrouted_frames, unrouted_queue; // our frames that had no socket, and the last one's queue
    u64 is_suspended;                    // all frames are left to the kernel
};
struct {
    int (*type)[BPF_MAP_TYPE_ARRAY];
    int (*max_entries)[1];
    int (*map_flags)[BPF_F_MMAPABLE];
    u32 *key;
    struct status *value;
} status SECTION(".maps");

#if defined(READ_STRIPPED_TAGS) || defined(GUARD_TAGS)
// The kernel lets a program call its functions only under a licence that is compatible with the
// GPL, as the MIT licence is. This is the kernel's tag for such code.
char licence_tag[] SECTION("license") = "Dual MIT/GPL";
#endif

#ifdef GUARD_TAGS
#include "guard.bpf.h"
#endif

INLINE u32 read16(const u8 *at)
{
    return at[0] << 8 | at[1];
}

INLINE int is_our_protocol(u32 type, const u8 *payload, const u8 *end)
{
    u32 count = settings.ether_type_count;
    if (count == 0)
        return (type <= 1500 || type == 0x8870) && payload + 3 <= end &&
               read16(payload) == 0xfefe && payload[2] == 0x03;
    for (u32 at = 0; at < count && at < MAX_ETHER_TYPES; at++)
        if (settings.ether_types[at] == type)
            return 1;
    return 0;
}

// The place of the frame's destination among ours, or -1.
INLINE int find_destination(const u8 *frame)
{
    u64 address = (u64)read16(frame) << 32 | (u64)read16(frame + 2) << 16 | read16(frame + 4);
    u32 count = settings.destination_count;
#pragma clang loop unroll(disable)
    for (u32 at = 0; at < count && at < MAX_DESTINATIONS; at++)
        if (settings.destinations[at] == address)
            return at;
    return -1;
}

// The first TPDU's DST-REF, or its SRC-REF while the sender cannot know our reference.
INLINE u32 iso_key(const u8 *network, const u8 *end)
{
    if (network + 2 > end)
        return 0;
    const u8 *tpdu = network + (network[0] == 0x81 ? network[1] : 1);
    // Keeps clang from checking one copy of the pointer and reading through another.
    asm volatile("" : "+r"(tpdu));
    if (tpdu + 4 > end)
        return 0;
    u32 code = tpdu[1] & 0xf0, destination = read16(tpdu + 2);
    if (code == 0x40) // UD
        return 0;
    if (code == 0xe0 || (code == 0x80 && destination == 0)) // CR, DR
        return tpdu + 6 > end ? 0 : read16(tpdu + 4);
    return destination;
}

INLINE u32 key(const u8 *payload, const u8 *end)
{
    if (settings.ether_type_count == 0)
        return iso_key(payload + 3, end);
    u32 at = settings.key_at;
    if (at == NO_KEY)
        return 0;
    payload += at & 0xff;
    return payload + 2 > end ? 0 : read16(payload);
}

INLINE struct status *find_status(void)
{
    u32 only = 0;
    return bpf_map_lookup_elem(&status, &only);
}

// Sends the frame on its way to a socket. A frame that is passed instead reaches the link's
// AF_PACKET socket.
INLINE int redirect(struct xdp_md *context, u32 worker)
{
    struct status *shared;
#ifdef GUARD_TAGS
    // The suspension is permanent: tagged frames may still be queued when a setting changes back.
    shared = find_status();
    if (!shared || shared->is_suspended)
        return XDP_PASS;
    if (may_hide_tags(context)) {
        shared->is_suspended = 1;
        return XDP_PASS;
    }
#endif
    u32 queue = context->rx_queue_index;
    if (bpf_redirect_map(&sockets, queue * settings.workers + worker, XDP_PASS) == XDP_REDIRECT)
        return XDP_REDIRECT;
    shared = find_status();
    if (shared) {
        shared->unrouted_queue = queue;
        __sync_fetch_and_add(&shared->unrouted_frames, 1);
    }
    return XDP_PASS;
}

// With `has_stripped_tag`, the frame's tag has been checked already.
INLINE int steer(struct xdp_md *context, int has_stripped_tag)
{
    const u8 *frame = (const u8 *)(long)context->data;
    const u8 *end = (const u8 *)(long)context->data_end;
    const u8 *type = frame + ADDRESSES;
    if (type + 2 > end)
        return XDP_PASS;
    if (!has_stripped_tag) {
        // A tag with VLAN 0 carries only a priority, and counts as none.
        u32 vlan = 0;
        if (read16(type) == VLAN_TYPE) {
            if (type + TAG + 2 > end)
                return XDP_PASS;
            vlan = read16(type + 2) & VLAN_ID_MASK;
            type += TAG;
        }
        if (vlan != settings.vlan)
            return XDP_PASS;
    }
    if (!is_our_protocol(read16(type), type + 2, end))
        return XDP_PASS;
    int destination = find_destination(frame);
    if (destination < 0 && !settings.promiscuous)
        return XDP_PASS;
    // A redirect would hide a broadcast from the other engines on the interface. A link that is lent
    // to another protocol stack has no key, and keeps its frames from the kernel.
    int is_lent = settings.ether_type_count != 0 && settings.key_at == NO_KEY;
    if (destination == settings.address_count && !is_lent)
        return XDP_PASS;

    u32 workers = settings.workers, worker = 0;
    if (workers > 1 && !(frame[0] & 1)) {
        if (settings.address_count == 1)
            worker = key(type + 2, end) % workers;
        else if (destination > 0)
            worker = destination;
    }
    return redirect(context, worker);
}

#ifdef READ_STRIPPED_TAGS

static long (*const bpf_xdp_adjust_head)(struct xdp_md *context, int delta) = (void *)44;
extern int bpf_xdp_metadata_rx_vlan_tag(const struct xdp_md *context, u16 *type, u16 *control)
    __attribute__((section(".ksyms")));

// Puts the tag back, since a link shows each frame as it was on the wire.
INLINE int restore_tag(struct xdp_md *context, u16 control)
{
    if (bpf_xdp_adjust_head(context, -TAG) != 0)
        return XDP_DROP;
    u8 *frame = (u8 *)(long)context->data;
    if (frame + ADDRESSES + TAG > (u8 *)(long)context->data_end)
        return XDP_DROP;
    __builtin_memmove(frame, frame + TAG, ADDRESSES);
    u8 tag[TAG] = {VLAN_TYPE >> 8, VLAN_TYPE & 0xff, control >> 8, control & 0xff};
    __builtin_memcpy(frame + ADDRESSES, tag, TAG);
    return XDP_REDIRECT;
}

SECTION("xdp") int tp4x_steer(struct xdp_md *context)
{
    // The type comes in network order, and the rest of the tag in the host's.
    u16 type = 0, control = 0;
    if (bpf_xdp_metadata_rx_vlan_tag(context, &type, &control) != 0)
        return steer(context, 0);
    if (read16((const u8 *)&type) != VLAN_TYPE || (control & VLAN_ID_MASK) != settings.vlan)
        return XDP_PASS;
    return steer(context, 1) == XDP_REDIRECT ? restore_tag(context, control) : XDP_PASS;
}

#else

SECTION("xdp") int tp4x_steer(struct xdp_md *context)
{
    return steer(context, 0);
}

#endif
