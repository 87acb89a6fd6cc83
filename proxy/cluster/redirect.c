#include "cluster/redirect.h"

#include "resp/value.h"

static const struct {
    const char *text;
    enum redirect_kind kind;
} refusals[] = {
    {"TRYAGAIN Multiple keys request during rehashing of slot", REDIRECT_HALF_MOVED},
    {"TRYAGAIN Slot is being trimmed", REDIRECT_LATER},
    {"CLUSTERDOWN The cluster is down", REDIRECT_LATER},
    {"CLUSTERDOWN The cluster is down and only accepts read commands", REDIRECT_LATER},
    {"CLUSTERDOWN Hash slot not served", REDIRECT_LATER},
    {"LOADING Redis is loading the dataset in memory", REDIRECT_LATER},
    {"LOADING Valkey is loading the dataset in memory", REDIRECT_LATER},
    {"MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.", REDIRECT_LATER},
    {"READONLY You can't write against a read only replica.", REDIRECT_LATER},
    {"UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
     REDIRECT_LATER},
};

/* "3999 127.0.0.1:6381". An IPv6 address has no brackets, and "?" is a host that the node does not know. */
static bool read_target(struct bytes text, struct redirect *out)
{
    uint64_t slot = 0;
    uint64_t port = 0;
    if (!bytes_to_uint64(bytes_split(&text, ' '), &slot) || slot >= SLOT_COUNT)
        return false;
    const char *colon = memrchr(text.data, ':', text.length);
    if (!colon || memchr(text.data, ' ', text.length))
        return false;
    struct bytes host = {text.data, (size_t)(colon - text.data)};
    if (!bytes_to_uint64(bytes_skip(text, host.length + 1), &port) || port == 0 || port > UINT16_MAX)
        return false;
    out->slot = (uint16_t)slot;
    out->address.port = (uint16_t)port;
    return bytes_to_string(bytes_is(host, "?") ? BYTES("") : host, out->address.host,
                           sizeof out->address.host);
}

void redirect_parse(struct bytes error, struct redirect *out)
{
    struct bytes text = resp_read(error).text;
    out->kind = REDIRECT_NONE;
    for (size_t i = 0; i < COUNT_OF(refusals); i++)
        if (bytes_equal(text, bytes_of(refusals[i].text)))
            out->kind = refusals[i].kind;

    struct bytes code = bytes_split(&text, ' ');
    bool moved = bytes_equal(code, BYTES("MOVED"));
    if ((moved || bytes_equal(code, BYTES("ASK"))) && read_target(text, out))
        out->kind = moved ? REDIRECT_MOVED : REDIRECT_ASK;
}
