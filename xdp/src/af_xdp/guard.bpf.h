// Decides for each frame whether its VLAN tag may have been moved out of it. The settings that
// matter can change at any time and in any network namespace, and netlink announces some of those
// changes late or never. So this reads the kernel's own `net_device`.
//
// The structures name only the fields that are read. libbpf finds their offsets in the kernel's BTF.

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct net_device {
    u64 features;
    u32 promiscuity;
    u8 upper_level; // 1 plus the depth of the interfaces on top
    // Which of these exist depends on the kernel's version and configuration.
    struct bpf_mprog_entry *tcx_ingress, *tcx_egress;
    struct mini_Qdisc *miniq_ingress, *miniq_egress;
    struct nf_hook_entries *nf_hooks_ingress, *nf_hooks_egress;
};
struct xdp_rxq_info {
    struct net_device *dev;
};
struct xdp_buff {
    struct xdp_rxq_info *rxq;
};
struct hlist_head {
    struct hlist_node *first;
};
#pragma clang attribute pop

static long (*const bpf_probe_read_kernel)(void *to, u32 size, const void *from) = (void *)113;
extern void *bpf_rdonly_cast(const void *object, u32 type) __attribute__((section(".ksyms"), weak));

// The arguments of clang's CO-RE built-in functions, from libbpf's <bpf_core_read.h>.
enum { TYPE_ID_TARGET = 1, TYPE_SIZE = 1, FIELD_EXISTS = 2 };
// From <linux/netdevice.h>.
enum { NETDEV_ALIGN = 32 };

// A plain load where the kernel has `bpf_rdonly_cast`, else a helper call. A bad address gives zero.
#define READ_FIELD(type, object, field)                                                        \
    ({                                                                                         \
        typeof(((struct type *)0)->field) value;                                               \
        if (settings.has_rdonly_cast) {                                                        \
            u32 type_id = __builtin_btf_type_id(*(struct type *)0, TYPE_ID_TARGET);            \
            value = ((struct type *)bpf_rdonly_cast(object, type_id))->field;                  \
        } else {                                                                               \
            typeof(value) copy;                                                                \
            bpf_probe_read_kernel(&copy, sizeof(copy), &((struct type *)(object))->field);     \
            value = copy;                                                                      \
        }                                                                                      \
        value;                                                                                 \
    })

#define HAS_HOOK(device, field)                                                                \
    (__builtin_preserve_field_info(((struct net_device *)0)->field, FIELD_EXISTS) &&           \
     READ_FIELD(net_device, device, field))

// `struct veth_priv` follows the `net_device`, and starts with the pointer to the peer. Its own BTF
// may be in a module, so it is read as another structure that starts with a pointer.
INLINE void *get_veth_peer(void *device)
{
    u32 size = __builtin_preserve_type_info(*(struct net_device *)0, TYPE_SIZE);
    void *private_data = device + ((size + NETDEV_ALIGN - 1) & -NETDEV_ALIGN);
    return READ_FIELD(hlist_head, private_data, first);
}

// tc and nftables can add a tag, and can connect the device to another one as a bridge does.
INLINE int has_packet_hook(void *device)
{
    return HAS_HOOK(device, tcx_ingress) || HAS_HOOK(device, tcx_egress) ||
           HAS_HOOK(device, miniq_ingress) || HAS_HOOK(device, miniq_egress) ||
           HAS_HOOK(device, nf_hooks_ingress) || HAS_HOOK(device, nf_hooks_egress);
}

// `TagGuard` in interface/vlan.rs describes the settings.
INLINE int may_hide_tags(struct xdp_md *context)
{
    void *queue = READ_FIELD(xdp_buff, context, rxq);
    void *device = READ_FIELD(xdp_rxq_info, queue, dev);
    if (settings.checks_peer)
        device = get_veth_peer(device);
    u64 features = READ_FIELD(net_device, device, features);
    u8 upper_level = READ_FIELD(net_device, device, upper_level);
    // Zero means that the device could not be read.
    if (upper_level == 0 || features & settings.forbidden_features)
        return 1;
    if (!(features & settings.hiding_features))
        return 0;
    if (upper_level > 1 || ~features & settings.filter_features)
        return 1;
    return settings.checks_peer ? has_packet_hook(device)
                                : READ_FIELD(net_device, device, promiscuity) > 0;
}
