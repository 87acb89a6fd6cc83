#include "scan/migration_log.h"

#include "resp/value.h"
#include "resp/write.h"

enum {
    FEWEST_KEPT = 32 /* entries, by default: Redis keeps 32, and Valkey 1,000 */
};

void migration_log_request(const struct report *report, struct buffer *out)
{
    resp_command_text(out, report->is_valkey ? "CLUSTER GETSLOTMIGRATIONS" : "CLUSTER MIGRATION STATUS ALL");
}

/* Valkey counts seconds. Redis counts milliseconds, and has no time for a migration that still runs. */
static bool was_over_before(struct resp_value entry, uint64_t since_s)
{
    struct resp_value updated = resp_field(entry, "last_update_time");
    int64_t over_s = updated.type == ':' ? updated.number : resp_field(entry, "end_time").number / 1000;
    return over_s > 0 && (uint64_t)over_s + 1 < since_s; /* Valkey's clock for this can lag a little */
}

bool migration_log_has_only_imports(struct bytes reply, uint64_t since_s)
{
    struct resp_value log = resp_read(reply);
    bool reaches_back = log.number < FEWEST_KEPT;
    bool has_import = false;
    while (log.type == '*' && log.text.length > 0) {
        struct resp_value entry = resp_next(&log.text);
        if (was_over_before(entry, since_s))
            reaches_back = true;
        else if (bytes_is(resp_field(entry, "operation").text, "import"))
            has_import = true;
        else
            return false;
    }
    return reaches_back && has_import;
}
