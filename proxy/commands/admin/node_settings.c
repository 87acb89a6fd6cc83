#include "commands/admin/node_settings.h"

#include "resp/write.h"
#include "session/fanout.h"
#include "session/merges.h"

void node_settings_set(struct request *request, const struct args *args)
{
    static const char *const addresses[] = {
        "port",
        "tls-port",
        "bind",
        "cluster-port",
        "cluster-announce-ip",
        "cluster-announce-hostname",
        "cluster-announce-port",
        "cluster-announce-tls-port",
        "cluster-announce-bus-port",
    };
    for (size_t i = 2; i < args->count; i += 2) {
        for (size_t j = 0; j < COUNT_OF(addresses); j++) {
            if (bytes_is_keyword(args->words[i], addresses[j])) {
                request_fail(request, "ERR '%s' is one node's address, and respan would set it on all",
                             addresses[j]);
                return;
            }
        }
    }
    fanout(request, args);
}

/* Clients read these two to learn whether they face a cluster, and which databases they may select. */
void merge_config(struct request *request, struct gather *gather, struct buffer *out)
{
    if (gather_report_failure(request, gather, out))
        return;
    char name[HOST_SIZE];
    for (struct bytes pairs = merge_open_aggregate(gather_reply(gather, 0), out); pairs.length > 0;) {
        struct resp_value value = merge_take_pair(&pairs, name, out);
        if (strcmp(name, "cluster-enabled") == 0)
            resp_bulk_text(out, "no");
        else if (strcmp(name, "databases") == 0)
            resp_bulk_text(out, "1");
        else
            buffer_append(out, value.whole);
    }
}
