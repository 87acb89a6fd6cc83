#include "config/options.h"

#include "base/clock.h"
#include "config/text.h"

#define KB (UINT64_C(1) << 10)
#define MB (UINT64_C(1) << 20)
#define GB (UINT64_C(1) << 30)
#define TB (UINT64_C(1) << 40)
#define HOUR (3600 * US_PER_S)
#define MILLION UINT64_C(1000000)

#define ROW(in, called, field, kind, initial)                                                              \
    .section = #in, .name = #called, .offset = offsetof(struct config, field), /* NOLINT: a member name */ \
        .size = sizeof(((struct config *)0)->field), .type = (kind), .default_value = (initial)
#define OPTION(in, called, kind, initial) ROW(in, called, in.called, OPTION_##kind, initial)
#define DURATION(in, called, initial) ROW(in, called, in.called##_us, OPTION_DURATION, initial)
#define RANGE(low, high) .minimum = (low), .maximum = (high)
#define CHOICES(...)                 \
    .choices = (const char *const[]) \
    {                                \
        __VA_ARGS__, NULL            \
    }
#define RESTART .needs_restart = true

/* A new option needs a field in struct config, a row here and a row in docs/configuration.md. */
const struct option option_table[] = {
    {OPTION(proxy, listen, ADDRESSES, "127.0.0.1:7777"), RANGE(0, CONFIG_MAX_LISTENERS), RESTART},
    {OPTION(proxy, workers, WORKERS, "1"), RANGE(1, CONFIG_MAX_WORKERS), RESTART},
    {OPTION(proxy, max_clients, COUNT, "10000"), RANGE(1, 10 * MILLION)},
    {OPTION(proxy, unix_socket_mode, MODE, "660"), RANGE(0, 0777), RESTART},
    {DURATION(proxy, idle_timeout, "0"), RANGE(0, 720 * HOUR)},
    {DURATION(proxy, tcp_keepalive, "60s"), RANGE(0, 9 * HOUR)},
    {DURATION(proxy, drain_timeout, "15s"), RANGE(0, 24 * HOUR)},
    {DURATION(proxy, batch_wait, "250us"), RANGE(0, 10 * US_PER_MS)},
    {DURATION(proxy, busy_poll, "0"), RANGE(0, 10 * US_PER_MS)},
    {OPTION(proxy, allow_open_access, SWITCH, "no")},
    {OPTION(proxy, anonymous_user, WORD, "")},
    {OPTION(proxy, anonymous_password, SECRET, "")},
    {OPTION(proxy, anonymous_password_file, PATH, "")},
    {OPTION(proxy, cross_slot_transactions, CHOICE, "refuse"), CHOICES("refuse", "split")},
    {OPTION(proxy, cross_slot_commands, CHOICE, "refuse"), CHOICES("refuse", "copy")},

    {OPTION(cluster, seeds, ADDRESSES, ""), RANGE(0, CONFIG_MAX_SEEDS)},
    {OPTION(cluster, address_map, MAP, "")},
    {OPTION(cluster, user, WORD, "")},
    {OPTION(cluster, password, SECRET, "")},
    {OPTION(cluster, password_file, PATH, "")},
    {DURATION(cluster, timeout, "10s"), RANGE(US_PER_MS, 24 * HOUR)},
    {DURATION(cluster, refresh_interval, "1s"), RANGE(10 * US_PER_MS, 24 * HOUR)},
    {DURATION(cluster, sign_in_check, "1s"), RANGE(0, 24 * HOUR)},
    {OPTION(cluster, replica_reads, SWITCH, "no")},
    {OPTION(cluster, tls, SWITCH, "no"), RESTART},
    {OPTION(cluster, tls_verify, SWITCH, "yes")},
    {OPTION(cluster, tls_ca_file, PATH, "")},
    {OPTION(cluster, tls_cert_file, PATH, "")},
    {OPTION(cluster, tls_key_file, PATH, "")},
    {OPTION(cluster, tls_server_name, WORD, "")},

    {OPTION(tls, listen, ADDRESSES, ""), RANGE(0, CONFIG_MAX_LISTENERS), RESTART},
    {OPTION(tls, cert_file, PATH, "")},
    {OPTION(tls, key_file, PATH, "")},
    {OPTION(tls, ca_file, PATH, "")},
    {OPTION(tls, client_certificates, CHOICE, "no"), CHOICES("no", "optional", "required")},

    {OPTION(limits, bulk_length, SIZE, "512mb"), RANGE(16, 2 * GB)},
    {OPTION(limits, arguments, COUNT, "4194304"), RANGE(2, INT32_MAX)},
    {OPTION(limits, inline_length, SIZE, "64kb"), RANGE(16, GB)},
    {OPTION(limits, reply_nesting, COUNT, "10000"), RANGE(1, 65536)},
    {OPTION(limits, input_buffer, SIZE, "1gb"), RANGE(KB, TB)},
    {OPTION(limits, output_buffer, SIZE, "1gb"), RANGE(KB, TB)},
    {OPTION(limits, subscriber_output, SIZE, "32mb"), RANGE(KB, TB)},
    {OPTION(limits, subscriptions, COUNT, "100000"), RANGE(1, 100 * MILLION)},
    {OPTION(limits, transaction_size, SIZE, "256mb"), RANGE(16, TB)},
    {OPTION(limits, copy_size, SIZE, "64mb"), RANGE(KB, TB)},
    {OPTION(limits, pipeline_depth, COUNT, "256"), RANGE(1, MILLION)},
    {OPTION(limits, private_links, COUNT, "10000"), RANGE(1, MILLION)},
    {OPTION(limits, users, COUNT, "1000"), RANGE(1, MILLION)},
    {OPTION(limits, unauthenticated_bulk_length, SIZE, "16kb"), RANGE(16, 2 * GB)},
    {OPTION(limits, unauthenticated_arguments, COUNT, "10"), RANGE(2, INT32_MAX)},
    {OPTION(limits, script_cache, SIZE, "64mb"), RANGE(0, TB)},
    {OPTION(limits, total_buffer_memory, SIZE, "4gb"), RANGE(MB, 64 * TB)},

    {OPTION(scan, max_node_count, COUNT, "4000"), RANGE(1, 10 * MILLION)},
    {DURATION(scan, call_time, "5ms"), RANGE(0, 10 * US_PER_S)},
    {OPTION(scan, node_share, COUNT, "50"), RANGE(1, 100)},
    {DURATION(scan, keys_timeout, "10m"), RANGE(US_PER_MS, 24 * HOUR)},
    {OPTION(scan, read_ahead_memory, SIZE, "16mb"), RANGE(0, TB)},
    {OPTION(scan, small_slot_keys, COUNT, "4096"), RANGE(0, MILLION)},

    {OPTION(metrics, listen, ADDRESSES, ""), RANGE(0, CONFIG_MAX_LISTENERS), RESTART},

    {OPTION(log, level, CHOICE, "info"), CHOICES("debug", "info", "warning", "error")},
    {OPTION(log, format, CHOICE, "text"), CHOICES("text", "json")},
};

const size_t option_count = COUNT_OF(option_table);

_Static_assert(COUNT_OF(option_table) <= MAX_OPTIONS, "raise MAX_OPTIONS");
_Static_assert(sizeof(enum log_level) == sizeof(unsigned), "a choice is stored as an unsigned");

const struct option *options_find(struct bytes section, struct bytes name)
{
    for (size_t i = 0; i < option_count; i++)
        if (text_is_name(section, option_table[i].section) && text_is_name(name, option_table[i].name))
            return &option_table[i];
    return NULL;
}

const char *options_find_section(struct bytes name)
{
    for (size_t i = 0; i < option_count; i++)
        if (text_is_name(name, option_table[i].section))
            return option_table[i].section;
    return NULL;
}

const char *options_password_file(const struct option *option, const struct config *config)
{
    const char *path = option->type == OPTION_SECRET ? option_value(options_file_row(option), config) : "";
    return path[0] ? path : NULL;
}

void config_set_defaults(struct config *config)
{
    memset(config, 0, sizeof *config);
    struct bytes culprit;
    struct buffer cause = {0};
    for (const struct option *option = option_table; option < option_table + option_count; option++)
        (void)option_parse(option, bytes_of(option->default_value), BYTES(""), config, &culprit, &cause);
    buffer_free(&cause);
}

void config_each(const struct config *config,
                 void (*visit)(void *context, const char *section, const char *name, struct bytes value),
                 void *context)
{
    struct buffer value = {0};
    for (const struct option *option = option_table; option < option_table + option_count; option++) {
        value.length = 0;
        /* A password that came from a file is not a setting of its own. */
        if (!options_password_file(option, config))
            option_format(option, config, &value);
        visit(context, option->section, option->name, buffer_bytes(&value));
    }
    buffer_free(&value);
}

struct printer {
    struct buffer *out;
    const char *section;
};

static void print_option(void *context, const char *section, const char *name, struct bytes value)
{
    struct printer *printer = context;
    if (!printer->section || strcmp(printer->section, section) != 0)
        buffer_printf(printer->out, "%s[%s]\n", printer->section ? "\n" : "", section);
    printer->section = section;
    buffer_printf(printer->out, "%s =%s%.*s\n", name, value.length > 0 ? " " : "", (int)value.length,
                  value.data);
}

void config_print(const struct config *config, struct buffer *out)
{
    config_each(config, print_option, &(struct printer){.out = out});
}

static bool same_value(const struct option *option, const struct config *a, const struct config *b)
{
    struct buffer first = {0};
    struct buffer second = {0};
    option_format(option, a, &first);
    option_format(option, b, &second);
    bool same = bytes_equal(buffer_bytes(&first), buffer_bytes(&second));
    buffer_free(&first);
    buffer_free(&second);
    return same;
}

void config_keep_fixed(const struct config *running, struct config *next, struct buffer *kept)
{
    const char *separator = "";
    for (const struct option *option = option_table; option < option_table + option_count; option++) {
        if (!option->needs_restart || same_value(option, running, next))
            continue;
        memcpy(option_field(option, next), option_value(option, running), option->size);
        buffer_printf(kept, "%s%s.%s", separator, option->section, option->name);
        separator = ", ";
    }
}
