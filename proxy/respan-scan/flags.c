#include "respan-scan/flags.h"

#include "base/clock.h"
#include "config/quantity.h"
#include "respan-scan/row.h"
#include "respan-scan/uri.h"

#include <getopt.h>
#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

const char flags_help[] =
    "Usage: respan-scan [OPTION]...\n"
    "\n"
    "Lists the keys of a cluster through respan, reports on them, or removes them.\n"
    "\n"
    "  --match PATTERN       only keys that match; --pattern is the same\n"
    "  --type TYPE           only keys of one type, such as hash\n"
    "  --no-ttl              only keys that never expire\n"
    "  --min-size SIZE       only keys that take at least that much memory, such as 1mb\n"
    "\n"
    "  --columns LIST        any of key,type,ttl,size,length,slot,node (key)\n"
    "  --format FORMAT       text, csv, or json with one object a line (text)\n"
    "  -0, --null            end each line of text with a NUL byte, for xargs -0\n"
    "  --unique              no key twice, even if the cluster changes\n"
    "  --unique-memory SIZE  the most memory for that, at 21 bytes a key (1gb)\n"
    "\n"
    "  --report              add up keys and memory by prefix, type, shard and expiry\n"
    "  --separator TEXT      what ends a prefix (:)\n"
    "  --html FILE           also write the report as a page, with a treemap\n"
    "\n"
    "  --unlink              remove the keys; needs --match, and asks first\n"
    "  --yes                 do not ask\n"
    "  --dry-run             only count them\n"
    "\n"
    "  --rate N              at most N keys a second, over all connections\n"
    "  --count N             keys to ask for in each call (1000)\n"
    "  --parallel N          scan on N connections, from 1 to 256 (1)\n"
    "  --cursor CURSORS      resume where an earlier run said it stopped\n"
    "  --skip-unreachable    leave out the shards that are down, and say which\n"
    "  --timeout DURATION    how long to wait for a reply (30s)\n"
    "  --retry-for DURATION  how long an outage may last (5m)\n"
    "\n"
    "  -h HOST, -p PORT      where respan listens (127.0.0.1 and 7777)\n"
    "  -s PATH               a Unix socket instead\n"
    "  -u URI                redis://[[USER:]PASSWORD@]HOST[:PORT][/DB], or rediss:// for TLS\n"
    "  -n DB                 the number of the database (0)\n"
    "  --user NAME           the user to sign in as\n"
    "  -a, --pass PASSWORD   the password; REDISCLI_AUTH keeps it off the command line\n"
    "  --askpass             ask for the password on the terminal\n"
    "\n"
    "  --tls                 connect with TLS, as each option below also does\n"
    "  --cacert FILE         trust these authorities instead of the system's\n"
    "  --cert FILE           a client certificate\n"
    "  --key FILE            its private key\n"
    "  --sni NAME            the name to ask for and verify, instead of the host\n"
    "  --insecure            verify nothing\n"
    "\n"
    "  --help, --version\n";

enum {
    DEFAULT_PORT = 7777,
    MAX_COUNT = 1000000,
    MAX_RATE = 1000000000,
    MAX_DURATION_DAYS = 30,
    MIN_UNIQUE_MEMORY = 64 << 10,
    DEFAULT_UNIQUE_MEMORY = 1 << 30,
};

enum long_flag {
    FLAG_MATCH = 256,
    FLAG_TYPE,
    FLAG_NO_TTL,
    FLAG_MIN_SIZE,
    FLAG_RATE,
    FLAG_SKIP_UNREACHABLE,
    FLAG_COUNT,
    FLAG_PARALLEL,
    FLAG_CURSOR,
    FLAG_TIMEOUT,
    FLAG_RETRY_FOR,
    FLAG_COLUMNS,
    FLAG_FORMAT,
    FLAG_UNIQUE,
    FLAG_UNIQUE_MEMORY,
    FLAG_REPORT,
    FLAG_SEPARATOR,
    FLAG_HTML,
    FLAG_UNLINK,
    FLAG_YES,
    FLAG_DRY_RUN,
    FLAG_USER,
    FLAG_ASKPASS,
    FLAG_TLS,
    FLAG_CACERT,
    FLAG_CERT,
    FLAG_KEY,
    FLAG_SNI,
    FLAG_INSECURE,
    FLAG_HELP,
    FLAG_VERSION,
    FLAG_WITHOUT_EFFECT, /* so that a redis-cli command line can be reused as it is */
};

static const struct option long_flags[] = {
    {"match", required_argument, NULL, FLAG_MATCH},
    {"pattern", required_argument, NULL, FLAG_MATCH},
    {"type", required_argument, NULL, FLAG_TYPE},
    {"no-ttl", no_argument, NULL, FLAG_NO_TTL},
    {"min-size", required_argument, NULL, FLAG_MIN_SIZE},
    {"columns", required_argument, NULL, FLAG_COLUMNS},
    {"format", required_argument, NULL, FLAG_FORMAT},
    {"unique", no_argument, NULL, FLAG_UNIQUE},
    {"unique-memory", required_argument, NULL, FLAG_UNIQUE_MEMORY},
    {"report", no_argument, NULL, FLAG_REPORT},
    {"separator", required_argument, NULL, FLAG_SEPARATOR},
    {"html", required_argument, NULL, FLAG_HTML},
    {"unlink", no_argument, NULL, FLAG_UNLINK},
    {"yes", no_argument, NULL, FLAG_YES},
    {"dry-run", no_argument, NULL, FLAG_DRY_RUN},
    {"rate", required_argument, NULL, FLAG_RATE},
    {"skip-unreachable", no_argument, NULL, FLAG_SKIP_UNREACHABLE},
    {"count", required_argument, NULL, FLAG_COUNT},
    {"parallel", required_argument, NULL, FLAG_PARALLEL},
    {"cursor", required_argument, NULL, FLAG_CURSOR},
    {"null", no_argument, NULL, '0'},
    {"timeout", required_argument, NULL, FLAG_TIMEOUT},
    {"retry-for", required_argument, NULL, FLAG_RETRY_FOR},
    {"host", required_argument, NULL, 'h'},
    {"port", required_argument, NULL, 'p'},
    {"user", required_argument, NULL, FLAG_USER},
    {"pass", required_argument, NULL, 'a'},
    {"password", required_argument, NULL, 'a'},
    {"askpass", no_argument, NULL, FLAG_ASKPASS},
    {"tls", no_argument, NULL, FLAG_TLS},
    {"cacert", required_argument, NULL, FLAG_CACERT},
    {"cert", required_argument, NULL, FLAG_CERT},
    {"key", required_argument, NULL, FLAG_KEY},
    {"sni", required_argument, NULL, FLAG_SNI},
    {"insecure", no_argument, NULL, FLAG_INSECURE},
    {"help", no_argument, NULL, FLAG_HELP},
    {"version", no_argument, NULL, FLAG_VERSION},
    {"scan", no_argument, NULL, FLAG_WITHOUT_EFFECT},
    {"no-auth-warning", no_argument, NULL, FLAG_WITHOUT_EFFECT},

    /* Abbreviations that scripts may use, and that newer options would make ambiguous. */
    {"m", required_argument, NULL, FLAG_MATCH},
    {"co", required_argument, NULL, FLAG_COUNT},
    {"r", required_argument, NULL, FLAG_RETRY_FOR},
    {"re", required_argument, NULL, FLAG_RETRY_FOR},
    {"u", required_argument, NULL, FLAG_USER},
    {"no", no_argument, NULL, FLAG_WITHOUT_EFFECT},
    {"no-", no_argument, NULL, FLAG_WITHOUT_EFFECT},
    {0},
};

struct parser {
    struct flags *flags;
    const char *socket_path;
    bool has_columns, repeats_a_filter;
    struct buffer *errors;
};

static bool require(struct parser *parser, bool holds, const char *message)
{
    if (!holds)
        buffer_printf(parser->errors, "%s\n", message);
    return holds;
}

static bool read_number(struct parser *parser, const char *name, const char *text, uint64_t most,
                        uint64_t *out)
{
    if (bytes_to_uint64(bytes_of(text), out) && *out >= 1 && *out <= most)
        return true;
    buffer_printf(parser->errors, "%s must be a number from 1 to %" PRIu64 "\n", name, most);
    return false;
}

static bool read_duration(struct parser *parser, const char *name, const char *text, int64_t *out)
{
    uint64_t value = 0;
    bool valid = quantity_parse(QUANTITY_MICROSECONDS, bytes_of(text), &value) &&
                 value <= US_PER_S * 86400 * MAX_DURATION_DAYS;
    if (valid)
        *out = (int64_t)value;
    else
        buffer_printf(parser->errors, "%s must be %s, up to %dd\n", name,
                      quantity_describe(QUANTITY_MICROSECONDS), MAX_DURATION_DAYS);
    return valid;
}

static bool read_size(struct parser *parser, const char *name, const char *text, uint64_t *out)
{
    if (quantity_parse(QUANTITY_BYTES, bytes_of(text), out) && *out <= INT64_MAX)
        return true;
    buffer_printf(parser->errors, "%s must be %s\n", name, quantity_describe(QUANTITY_BYTES));
    return false;
}

static bool read_columns(struct flags *flags, struct bytes rest)
{
    unsigned seen = 0;
    for (flags->column_count = 0; rest.length > 0; flags->column_count++) {
        enum record_field field = row_column_named(bytes_split(&rest, ','));
        if (!field || seen & field)
            return false;
        seen |= field;
        flags->columns[flags->column_count] = field;
    }
    return seen != 0;
}

static bool read_format(struct flags *flags, struct bytes name)
{
    static const char *const names[] = {[FORMAT_TEXT] = "text", [FORMAT_CSV] = "csv", [FORMAT_JSON] = "json"};
    for (flags->format = 0; flags->format < COUNT_OF(names); flags->format++)
        if (bytes_is(name, names[flags->format]))
            return true;
    return false;
}

static bool read_cursors(struct flags *flags, struct bytes rest)
{
    for (flags->cursor_count = 0; rest.length > 0; flags->cursor_count++)
        if (flags->cursor_count == MAX_PARTS ||
            !bytes_to_uint64(bytes_split(&rest, ','), &flags->cursors[flags->cursor_count]))
            return false;
    return flags->cursor_count > 0;
}

static bool read_credential(struct parser *parser, const char *text, char out[CREDENTIAL_SIZE])
{
    return require(parser, bytes_to_string(bytes_of(text), out, CREDENTIAL_SIZE),
                   "the user or password is too long");
}

static bool read_scan_flag(struct parser *parser, int flag, const char *value)
{
    struct flags *flags = parser->flags;
    uint64_t number = 0;
    switch (flag) {
    case FLAG_MATCH:
        parser->repeats_a_filter |= flags->match != NULL;
        flags->match = value;
        return true;
    case FLAG_TYPE:
        parser->repeats_a_filter |= flags->type != NULL;
        flags->type = value;
        return true;
    case FLAG_NO_TTL:
        flags->no_ttl = true;
        return true;
    case FLAG_MIN_SIZE:
        parser->repeats_a_filter |= flags->min_size > 0;
        return read_size(parser, "--min-size", value, &flags->min_size);
    case FLAG_RATE:
        return read_number(parser, "--rate", value, MAX_RATE, &flags->rate);
    case FLAG_SKIP_UNREACHABLE:
        flags->skips_unreachable = true;
        return true;
    case FLAG_COUNT:
        return read_number(parser, "--count", value, MAX_COUNT, &flags->count);
    case FLAG_PARALLEL:
        flags->parallel = read_number(parser, "--parallel", value, MAX_PARTS, &number) ? (size_t)number : 0;
        return flags->parallel > 0;
    case FLAG_CURSOR:
        return require(
            parser, read_cursors(flags, bytes_of(value)),
            "--cursor takes up to 256 numbers with commas between them, as an earlier run printed them");
    case FLAG_TIMEOUT:
        return read_duration(parser, "--timeout", value, &flags->timeout_us) &&
               require(parser, flags->timeout_us > 0, "--timeout must be above 0");
    default:
        return read_duration(parser, "--retry-for", value, &flags->retry_us);
    }
}

static bool read_job_flag(struct parser *parser, int flag, const char *value)
{
    struct flags *flags = parser->flags;
    switch (flag) {
    case FLAG_COLUMNS:
        parser->has_columns = true;
        return require(parser, read_columns(flags, bytes_of(value)),
                       "--columns takes any of key, type, ttl, size, length, slot and node, each once, with "
                       "commas between them");
    case FLAG_FORMAT:
        return require(parser, read_format(flags, bytes_of(value)), "--format takes text, csv or json");
    case FLAG_UNIQUE_MEMORY:
        flags->unique = true;
        return read_size(parser, "--unique-memory", value, &flags->unique_memory) &&
               require(parser, flags->unique_memory >= MIN_UNIQUE_MEMORY,
                       "--unique-memory must be 64kb or more");
    case FLAG_SEPARATOR:
        flags->prefix_separator = value;
        return require(parser, value[0] && !strchr(value, '*'),
                       "--separator takes one or more characters, but not *, which stands for ids");
    case FLAG_HTML:
        flags->html_file = value;
        flags->report = true;
        return true;
    default:
        flags->unique |= flag == FLAG_UNIQUE;
        flags->report |= flag == FLAG_REPORT;
        flags->unlink |= flag == FLAG_UNLINK;
        flags->yes |= flag == FLAG_YES;
        flags->dry_run |= flag == FLAG_DRY_RUN;
        return true;
    }
}

static void read_tls_flag(struct flags *flags, int flag, const char *value)
{
    flags->tls = true;
    if (flag == FLAG_CACERT)
        flags->ca_file = value;
    else if (flag == FLAG_CERT)
        flags->cert_file = value;
    else if (flag == FLAG_KEY)
        flags->key_file = value;
    else if (flag == FLAG_SNI)
        flags->server_name = value;
    else if (flag == FLAG_INSECURE)
        flags->insecure = true;
}

static bool read_flag(struct parser *parser, int flag, const char *value)
{
    struct flags *flags = parser->flags;
    uint64_t port = 0;
    if (flag >= FLAG_MATCH && flag <= FLAG_RETRY_FOR)
        return read_scan_flag(parser, flag, value);
    if (flag >= FLAG_COLUMNS && flag <= FLAG_DRY_RUN)
        return read_job_flag(parser, flag, value);
    if (flag >= FLAG_TLS && flag <= FLAG_INSECURE)
        read_tls_flag(flags, flag, value);

    switch (flag) {
    case 'h':
        return require(parser, bytes_to_string(bytes_of(value), flags->server.host, HOST_SIZE),
                       "the host name is too long");
    case 'p':
        flags->server.port = read_number(parser, "the port", value, UINT16_MAX, &port) ? (uint16_t)port : 0;
        return flags->server.port > 0;
    case 'n':
        return require(parser,
                       bytes_to_uint64(bytes_of(value), &flags->database) && flags->database <= MAX_DATABASE,
                       "-n takes the number of a database");
    case 'u':
        return require(parser, uri_parse(bytes_of(value), flags),
                       "-u takes redis://[[USER:]PASSWORD@]HOST[:PORT][/DB], or the same with rediss://");
    case FLAG_USER:
        return read_credential(parser, value, flags->user);
    case 'a':
        return read_credential(parser, value, flags->password);
    case FLAG_ASKPASS:
        value = getpass("Password: ");
        return read_credential(parser, value ? value : "", flags->password);
    case 's':
        parser->socket_path = value;
        return true;
    case '0':
        flags->separator = '\0';
        return true;
    default:
        flags->help |= flag == FLAG_HELP;
        flags->version |= flag == FLAG_VERSION;
        return true;
    }
}

static void report_misuse(int flag, const char *word, struct buffer *errors)
{
    const char *cause = flag == ':' ? "needs a value" : "is not an option";
    if (optopt > 0 && optopt < FLAG_MATCH)
        buffer_printf(errors, "-%c %s; --help lists the options\n", optopt, cause);
    else /* only up to the `=`, since a password may follow */
        buffer_printf(errors, "%.*s %s; --help lists the options\n", (int)strcspn(word, "="), word, cause);
}

static bool check_unlink(struct parser *parser)
{
    const struct flags *flags = parser->flags;
    return require(parser, flags->match && flags->match[0],
                   "--unlink needs --match with a pattern; '*' matches every key") &&
           require(parser, !parser->repeats_a_filter,
                   "with --unlink, give --match, --type and --min-size once each, since only the last would "
                   "count") &&
           require(
               parser,
               !flags->report && !parser->has_columns && flags->format != FORMAT_CSV && flags->separator,
               "--unlink writes only a count, as text or json; to see the keys, run it without --unlink") &&
           require(parser, flags->yes || flags->dry_run || isatty(STDIN_FILENO),
                   "--unlink has no terminal to ask on; add --yes to remove the keys, or --dry-run to count "
                   "them");
}

static bool check_job(struct parser *parser)
{
    const struct flags *flags = parser->flags;
    if (!require(parser, flags->report || !flags->prefix_separator,
                 "--separator goes with --report; -0 ends the lines of a list with a NUL byte"))
        return false;
    if (flags->unlink)
        return check_unlink(parser);
    return require(parser, !flags->yes && !flags->dry_run, "--yes and --dry-run go with --unlink") &&
           require(parser, !flags->report || !parser->has_columns,
                   "--columns is for a list, and not for --report") &&
           require(parser, !flags->report || (flags->format != FORMAT_CSV && flags->separator),
                   "--report writes text or json, and takes neither csv nor -0") &&
           require(parser, flags->separator || flags->format == FORMAT_TEXT, "-0 is only for --format text");
}

static bool finish(struct parser *parser)
{
    struct flags *flags = parser->flags;
    const char *from_environment = getenv("REDISCLI_AUTH");
    if (!flags->password[0] && from_environment &&
        !read_credential(parser, from_environment, flags->password))
        return false;
    if (parser->socket_path) {
        struct buffer text = {0};
        buffer_printf(&text, "unix:%s%s", parser->socket_path[0] == '/' ? "" : "./", parser->socket_path);
        const char *cause = address_parse(buffer_bytes(&text), &flags->server);
        buffer_free(&text);
        if (cause)
            return require(parser, false, cause);
    }
    return require(parser, !flags->user[0] || flags->password[0],
                   "--user needs a password, from -a, --askpass or REDISCLI_AUTH") &&
           require(parser, !flags->cert_file == !flags->key_file, "--cert and --key go together") &&
           check_job(parser);
}

bool flags_parse(int argc, char **argv, struct flags *out, struct buffer *errors)
{
    *out = (struct flags){
        .server = {"127.0.0.1", DEFAULT_PORT},
        .timeout_us = 30 * US_PER_S,
        .retry_us = 300 * US_PER_S,
        .count = 1000,
        .unique_memory = DEFAULT_UNIQUE_MEMORY,
        .parallel = 1,
        .cursor_count = 1,
        .separator = '\n',
        .columns = {RECORD_KEY},
        .column_count = 1,
    };
    struct parser parser = {.flags = out, .errors = errors};
    for (int flag; (flag = getopt_long(argc, argv, ":h:p:s:u:n:a:0", long_flags, NULL)) != -1;) {
        if (flag == '?' || flag == ':') {
            report_misuse(flag, argv[optind - 1], errors);
            return false;
        }
        if (!read_flag(&parser, flag, optarg))
            return false;
        if (flag == 'a' || flag == 'u')
            memset(optarg, '*', strlen(optarg));
    }
    return require(&parser, optind == argc,
                   "it takes only options; give a pattern in quotes, as in --match 'user:*'") &&
           finish(&parser);
}
