#include "doctor/rights.h"

#include "resp/write.h"

#define ALL_KEYS "%R~*"
#define COMMAND_TABLE "+command"

/* A bare pattern would open every key to the user's other commands, such as GET. Even one that is refused
 * may exist, with another password. */
#define ALL_KEYS_FOR_TYPE "(" ALL_KEYS " +type)"

enum need {
    NEED_ALWAYS,
    NEED_FOR_REPLICA_READS,
    NEED_FOR_DATABASES,
    NEED_FOR_SOME_USES,
    NEED_TO_SAVE_WORK, /* there is another way */
    NEED_IF_CONFINED,  /* a new user has it */
    NEED_WHERE_KNOWN   /* only some servers have the command, and the others would refuse the rule */
};

#define WITHOUT_LISTING "a scan for a hash tag reads its whole node"
#define WITHOUT_COPYING "function libraries are not copied to a new primary"

/* MULTI and EXEC come last, so that nothing is queued between them. */
static const struct own_right {
    const char *rule, *probe;
    enum need need;
    const char *without;
} rights[] = {
    {ALL_KEYS, "TYPE " NO_SUCH_NAME, NEED_FOR_SOME_USES, WITHOUT_LISTING},
    {"+cluster|nodes", "CLUSTER NODES", NEED_ALWAYS, "nothing is served"},
    {"+cluster|myid", "CLUSTER MYID", NEED_TO_SAVE_WORK, "each new link reads the whole topology"},
    {COMMAND_TABLE, "COMMAND INFO ping", NEED_ALWAYS, "nothing is served"},
    {"+info", "INFO " NO_SUCH_NAME, NEED_ALWAYS, "SCAN, KEYS and WAIT fail"},
    {"+scan", "SCAN 0 COUNT 1", NEED_ALWAYS, "KEYS fails"},
    {"+cluster|countkeysinslot", "CLUSTER COUNTKEYSINSLOT 0", NEED_FOR_SOME_USES, WITHOUT_LISTING},
    {"+cluster|getkeysinslot", "CLUSTER GETKEYSINSLOT 0 0", NEED_FOR_SOME_USES, WITHOUT_LISTING},
    {"+type", "TYPE " NO_SUCH_NAME, NEED_FOR_SOME_USES, WITHOUT_LISTING},
    {"+asking", "ASKING", NEED_FOR_SOME_USES, "a slot that is moving cannot be listed by type"},
    {"+acl|dryrun", "ACL DRYRUN default PING", NEED_FOR_SOME_USES,
     "KEYS and MONITOR take a private link to check, and run on a node for a user without MULTI"},
    {"+client|unblock", "CLIENT UNBLOCK 0", NEED_FOR_SOME_USES,
     "an element that arrives just as a blocked client leaves can be lost"},
    {"+readonly", "READONLY", NEED_FOR_REPLICA_READS, "replica_reads has no effect"},
    {"+ping", "PING", NEED_FOR_SOME_USES, "commands wait behind a long script, instead of getting BUSY"},
    {"+select", "SELECT 0", NEED_FOR_DATABASES, "KEYS fails in a database other than 0"},
    {"alldbs", "SELECT 1", NEED_IF_CONFINED, "KEYS fails in some databases"},
    {"+cluster|getslotmigrations", "CLUSTER GETSLOTMIGRATIONS", NEED_WHERE_KNOWN,
     "a scan repeats the keys of a node that takes slots atomically"},
    {"+cluster|migration", "CLUSTER MIGRATION STATUS ALL", NEED_WHERE_KNOWN,
     "a scan repeats the keys of a node that takes slots atomically"},
    {"+script|show", "SCRIPT SHOW " NO_SUCH_NAME, NEED_WHERE_KNOWN,
     "a script with no keys that searches may see a single node"},
    {"+function|list", "FUNCTION LIST LIBRARYNAME " NO_SUCH_NAME, NEED_FOR_SOME_USES, WITHOUT_COPYING},
    {"+function|load", "FUNCTION LOAD " NO_SUCH_NAME, NEED_FOR_SOME_USES, WITHOUT_COPYING},
    {"+function|delete", "FUNCTION DELETE " NO_SUCH_NAME, NEED_FOR_SOME_USES, WITHOUT_COPYING},
    {"+multi", "MULTI", NEED_FOR_SOME_USES, WITHOUT_COPYING},
    {"+exec", "EXEC", NEED_FOR_SOME_USES, WITHOUT_COPYING},
};

size_t rights_write_probes(struct buffer *out)
{
    for (size_t i = 0; i < COUNT_OF(rights); i++)
        resp_command_text(out, rights[i].probe);
    return COUNT_OF(rights);
}

/* A refusal is of a command, or of the keys or the database that it names. */
static bool is_refusal_of(const struct own_right *right, struct resp_value refusal)
{
    return bytes_contain(refusal.text, "permissions to access") != (right->rule[0] == '+');
}

static struct resp_value reply_to(const struct own_right *right, const struct visit *visit)
{
    struct resp_value second = visit_reply(visit, VISIT_ASKING_AGAIN, 0);
    if (second.type == '*' && strcmp(right->rule, COMMAND_TABLE) == 0)
        return second;
    struct bytes selects = buffer_bytes(&visit->replies[VISIT_TRYING_DATABASES]);
    while (bytes_start_with(bytes_of(right->probe), "SELECT") && selects.length > 0) {
        struct resp_value selected = resp_next(&selects);
        if (bytes_start_with(selected.whole, "-NOPERM") && is_refusal_of(right, selected))
            return selected;
    }
    return visit_reply(visit, VISIT_ASKING, QUESTION_COUNT + (size_t)(right - rights));
}

size_t rights_write_second_probe(const struct visit *visit, struct buffer *out)
{
    const struct own_right *right = rights;
    while (strcmp(right->rule, COMMAND_TABLE) != 0)
        right++;
    if (!resp_is_error(reply_to(right, visit).whole))
        return 0;
    resp_command_text(out, "COMMAND");
    return 1;
}

enum standing {
    GRANTED,
    DENIED,
    ABSENT, /* the server has no such command */
    HIDDEN, /* of the keys: the command that would show it is denied */
    STANDINGS
};

static bool says_absent(struct bytes error)
{
    static const char *const signs[] = {"nknown command", "nknown subcommand", "not allowed", "not supported",
                                        "nsupported"};
    if (bytes_start_with(error, "OOM")) /* "command not allowed when used memory > 'maxmemory'" */
        return false;
    for (size_t i = 0; i < COUNT_OF(signs); i++)
        if (bytes_contain(error, signs[i]))
            return true;
    return false;
}

/* A node checks rights before it looks at the arguments, so any other error is a yes. */
static enum standing judge(const struct own_right *right, const struct visit *visit)
{
    struct resp_value reply = reply_to(right, visit);
    bool is_for_command = right->rule[0] == '+';
    if (!resp_is_error(reply.whole))
        return GRANTED;
    if (!bytes_contain(reply.text, "NOPERM")) /* for EXEC it follows EXECABORT */
        return is_for_command && says_absent(reply.text) ? ABSENT : GRANTED;
    if (is_refusal_of(right, reply))
        return DENIED;
    return strcmp(right->rule, ALL_KEYS) == 0 ? HIDDEN : GRANTED;
}

static enum finding_kind weigh(const struct exam *exam, const struct own_right *right)
{
    switch (right->need) {
    case NEED_ALWAYS:
    case NEED_IF_CONFINED: /* only a database that exists is denied */
        return FINDING_PROBLEM;
    case NEED_FOR_REPLICA_READS:
        return exam->config->cluster.replica_reads ? FINDING_PROBLEM : FINDING_NOTE;
    case NEED_FOR_DATABASES:
        return exam->has_databases ? FINDING_PROBLEM : FINDING_NOTE;
    case NEED_FOR_SOME_USES:
        return FINDING_WARNING;
    default:
        return FINDING_NOTE;
    }
}

static const char *rule_to_add(const struct own_right *right)
{
    return strcmp(right->rule, ALL_KEYS) == 0 ? ALL_KEYS_FOR_TYPE : right->rule;
}

/* Appends the rule that is to be added, if there is one. Returns whether anything is amiss. */
static bool check_right(struct exam *exam, const struct own_right *right, struct buffer *rules)
{
    struct name_list nodes[STANDINGS] = {0};
    for (size_t i = 0; i < exam->answered_count; i++)
        name_list_add(&nodes[judge(right, exam->answered[i])], exam->answered[i]->name);

    struct findings *findings = &exam->findings;
    bool is_common = right->need != NEED_WHERE_KNOWN;
    if (nodes[DENIED].count > 0)
        findings_add(findings, weigh(exam, right), "the proxy's user lacks %s on %s, so %s; %s", right->rule,
                     exam_name_nodes(exam, &nodes[DENIED]).text, right->without,
                     is_common ? "the last line grants it" : "grant it there if that matters");
    if (nodes[ABSENT].count > 0 && is_common)
        findings_add(findings, weigh(exam, right),
                     "the command %s is missing on %s, so %s; no rule grants it", right->rule + 1,
                     exam_name_nodes(exam, &nodes[ABSENT]).text, right->without);
    if (nodes[HIDDEN].count > 0)
        findings_add(findings, FINDING_SKIPPED, "whether the proxy's user has %s, which takes +type to see",
                     right->rule);

    if (nodes[DENIED].count + nodes[HIDDEN].count > 0 && is_common)
        buffer_printf(rules, " %s", rule_to_add(right));
    return is_common && nodes[GRANTED].count < exam->answered_count;
}

/* With the user's name as redis-cli reads it. */
static void begin_command(const char *user, struct buffer *out)
{
    struct buffer name = {0};
    for (const unsigned char *at = (const unsigned char *)user; *at; at++) {
        bool is_plain = *at > ' ' && *at < 0x7f && !strchr("\"'\\", *at);
        buffer_printf(&name, is_plain ? "%c" : "\\x%02x", *at);
    }
    const char *quote = name.length > strlen(user) ? "\"" : "";
    buffer_printf(out, "ACL SETUSER %s%.*s%s", quote, (int)name.length, name.data, quote);
    buffer_free(&name);
}

static void write_new_user(const char *user, struct buffer *out)
{
    buffer_printf(out, "On a node that lacks the proxy's user, run this with its password:\n");
    begin_command(user, out);
    buffer_printf(out, " on >PASSWORD");
    for (size_t i = 0; i < COUNT_OF(rights); i++)
        if (rights[i].need != NEED_WHERE_KNOWN && rights[i].need != NEED_IF_CONFINED)
            buffer_printf(out, " %s", rule_to_add(&rights[i]));
    buffer_printf(out, "\n");
}

/* Without a password, a certificate may have named the user. Servers that can do that name it in a refusal.
 */
static struct phrase name_user(const struct exam *exam)
{
    static const char *const opening = "NOPERM User ";
    for (size_t node = 0; node < exam->answered_count; node++) {
        for (size_t i = 0; i < COUNT_OF(rights); i++) {
            struct bytes text = reply_to(&rights[i], exam->answered[node]).text;
            if (bytes_start_with(text, opening)) {
                text = bytes_skip(text, strlen(opening));
                return phrase_of(bytes_split(&text, ' '));
            }
        }
    }
    return (struct phrase){"default"};
}

void rights_check(struct exam *exam, struct buffer *remedy)
{
    const struct config *config = exam->config;
    struct phrase unnamed = config->cluster.password[0] ? (struct phrase){"default"} : name_user(exam);
    const char *user = config->cluster.user[0] ? config->cluster.user : unnamed.text;
    if (exam->refused_count > 0 && strcmp(user, "default") != 0)
        write_new_user(user, remedy);
    if (exam->answered_count == 0)
        return;

    struct buffer rules = {0};
    bool amiss = false;
    for (size_t i = 0; i < COUNT_OF(rights); i++)
        amiss |= check_right(exam, &rights[i], &rules);
    if (!amiss)
        findings_add(&exam->findings, FINDING_OK, "the proxy's user has every right that it needs");
    if (rules.length > 0) {
        if (strcmp(user, "default") == 0 || strcmp(user, config->proxy.anonymous_user) == 0)
            buffer_printf(remedy, "Clients act as this user too, and would get these rights. To avoid that, "
                                  "give the proxy a \"user\" of its own in [cluster].\n");
        buffer_printf(remedy,
                      "To grant what is missing, run this on every node, or give a hosted service its "
                      "rules:\n");
        begin_command(user, remedy);
        buffer_printf(remedy, "%.*s\n", (int)rules.length, rules.data);
    }
    buffer_free(&rules);
}
