#include "doctor/differences.h"

#include "base/memory.h"
#include "resp/write.h"

#define EVENTS "notify-keyspace-events"

enum {
    MOST_USERS_REPORTED = 50
};

static const struct setting {
    const char *name;
    enum finding_kind kind;
    const char *effect;
} settings[] = {
    {EVENTS, FINDING_PROBLEM, "subscribers get some events for only some keys"},
    {"cluster-databases", FINDING_PROBLEM, "a database may exist for only some keys"},
    {"maxmemory-policy", FINDING_WARNING, "full nodes treat keys differently"},
    {"proto-max-bulk-len", FINDING_WARNING, "a large value fits only some keys"},
    {"cluster-require-full-coverage", FINDING_WARNING, "only some nodes stop when a shard is lost"},
    {"cluster-allow-reads-when-down", FINDING_WARNING,
     "only some keys can be read while the cluster is down"},
    {"busy-reply-threshold", FINDING_WARNING, "a long script gets BUSY at different times"},
    {"timeout", FINDING_WARNING, "only some nodes close idle links"},
};

void differences_write_config_get(struct buffer *out)
{
    struct bytes words[2 + COUNT_OF(settings)] = {BYTES("CONFIG"), BYTES("GET")};
    for (size_t i = 0; i < COUNT_OF(settings); i++)
        words[2 + i] = bytes_of(settings[i].name);
    resp_command(out, words, COUNT_OF(words));
}

/* Returns how many nodes answer `question` with a list. */
static size_t count_comparable(struct exam *exam, enum question question, const char *what,
                               const char *command)
{
    struct name_list silent = {0};
    for (size_t i = 0; i < exam->answered_count; i++)
        if (answer_to(exam->answered[i], question).type != '*')
            name_list_add(&silent, exam->answered[i]->name);
    if (silent.count > 0)
        findings_add(&exam->findings, FINDING_SKIPPED,
                     "whether %s differ between nodes: %s is refused on %s; respan does not need it, so run "
                     "the doctor once as an administrator",
                     what, command, exam_name_nodes(exam, &silent).text);
    return exam->answered_count - silent.count;
}

/* Facts */

/* `data` is NULL if the node does not tell. */
typedef struct bytes fact_reader(const struct visit *visit, const char *name);

static struct bytes read_version(const struct visit *visit, const char *name)
{
    (void)name;
    return answer_version(visit).length > 0 ? answer_version(visit) : (struct bytes){0};
}

static struct bytes read_command_count(const struct visit *visit, const char *name)
{
    (void)name;
    struct resp_value count = answer_to(visit, QUESTION_COMMAND_COUNT);
    return count.type == ':' ? (struct bytes){count.whole.data + 1, count.whole.length - 3}
                             : (struct bytes){0};
}

static struct bytes read_setting(const struct visit *visit, const char *name)
{
    struct resp_value value = resp_field(answer_to(visit, QUESTION_SETTINGS), name);
    return value.type == '$' ? value.text : (struct bytes){0};
}

/* A node writes "A" for all the classes that it has, which later versions add to, and may then omit "n". */
static bool are_same_events(struct bytes a, struct bytes b)
{
    bool a_has_all = bytes_contain(a, "A");
    bool b_has_all = bytes_contain(b, "A");
    for (char letter[2] = "!"; letter[0] <= 'z'; letter[0]++) {
        bool is_in_all = strchr("g$lshzxetd", letter[0]);
        if (letter[0] == 'A' || (letter[0] == 'n' && (a_has_all || b_has_all)))
            continue;
        if ((bytes_contain(a, letter) || (a_has_all && is_in_all)) !=
            (bytes_contain(b, letter) || (b_has_all && is_in_all)))
            return false;
    }
    return true;
}

static bool agree(fact_reader *read, const char *name, const struct visit *a, const struct visit *b)
{
    if (strcmp(name, EVENTS) == 0 && !bytes_equal(answer_version(a), answer_version(b)))
        return are_same_events(read(a, name), read(b, name));
    return bytes_equal(read(a, name), read(b, name));
}

/* Reports two nodes that differ in it, if there are any, and returns whether there were. */
static bool compare(struct exam *exam, fact_reader *read, const struct setting *fact, const char *advice)
{
    const struct visit *first = NULL;
    struct bytes expected = {0};
    for (size_t i = 0; i < exam->answered_count; i++) {
        struct bytes value = read(exam->answered[i], fact->name);
        if (value.data && !first) {
            first = exam->answered[i];
            expected = value;
        } else if (value.data && !agree(read, fact->name, first, exam->answered[i])) {
            findings_add(&exam->findings, fact->kind,
                         "%s differs between nodes, \"%s\" on %s and \"%s\" on %s, so %s; %s", fact->name,
                         phrase_of(expected).text, first->name, phrase_of(value).text,
                         exam->answered[i]->name, fact->effect, advice);
            return true;
        }
    }
    return false;
}

static void check_settings(struct exam *exam)
{
    if (count_comparable(exam, QUESTION_SETTINGS, "settings", "CONFIG GET") < 2)
        return;
    bool differ = false;
    for (size_t i = 0; i < COUNT_OF(settings); i++)
        differ |= compare(exam, read_setting, &settings[i],
                          "set it alike in every node's file, and by CONFIG SET or a restart");
    if (!differ)
        findings_add(&exam->findings, FINDING_OK, "the settings that clients notice are alike on the nodes");
}

/* Users */

/* A line of ACL LIST. Only its name is ever shown, since the rest has the passwords' hashes. */
struct user {
    struct bytes name;
    size_t node;
    uint64_t sign_in, rules; /* hashes */
};

/* Takes the rules up to the next selector. A rule's place counts only beside the categories that can undo it,
 * since each node of Redis 7.0 lists single commands in an order of its own. */
static uint64_t hash_rules(struct bytes *line, uint64_t *sign_in)
{
    uint64_t hash = 0;
    uint64_t added = 0; /* categories so far */
    uint64_t removed = 0;
    do {
        struct bytes word = bytes_split(line, ' ');
        word = bytes_skip(word, bytes_start_with(word, "("));
        if (word.length > 0 && word.data[word.length - 1] == ')' && (line->length == 0 || *line->data == '('))
            word.length--;
        added += bytes_start_with(word, "+@");
        removed += bytes_start_with(word, "-@");
        uint64_t place = bytes_start_with(word, "+") ? removed : bytes_start_with(word, "-") ? added : 0;
        if (bytes_start_with(word, "#") || bytes_is(word, "on") || bytes_is(word, "nopass"))
            *sign_in += bytes_hash(word, 0);
        else if (!bytes_is(word, "sanitize-payload")) /* shown or not by how the user was made */
            hash += bytes_hash(word, place);
    } while (line->length > 0 && !bytes_start_with(*line, "("));
    return hash;
}

static struct user read_user(struct bytes line, size_t node)
{
    bytes_split(&line, ' ');
    struct user user = {.name = bytes_split(&line, ' '), .node = node};
    while (line.length > 0) {
        uint64_t selector = hash_rules(&line, &user.sign_in);
        user.rules += bytes_hash((struct bytes){(const char *)&selector, sizeof selector}, 0);
    }
    return user;
}

static int compare_users(const void *a, const void *b)
{
    const struct user *x = a;
    const struct user *y = b;
    int order = bytes_compare(x->name, y->name);
    return order ? order : (x->node > y->node) - (x->node < y->node);
}

/* Takes one user's lines, in the order of the nodes. Returns whether it has reported a difference. */
static bool check_user(struct exam *exam, const struct user *first, const struct user *end,
                       bool compares_rules)
{
    struct name_list missing = {0};
    const struct user *other = NULL;
    const struct user *user = first;
    for (size_t node = 0; node < exam->answered_count; node++) {
        if (user == end || user->node != node) {
            if (answer_to(exam->answered[node], QUESTION_USERS).type == '*')
                name_list_add(&missing, exam->answered[node]->name);
            continue;
        }
        if (!other && (user->sign_in != first->sign_in || (compares_rules && user->rules != first->rules)))
            other = user;
        user++;
    }
    struct findings *findings = &exam->findings;
    if (missing.count > 0)
        findings_add(findings, FINDING_PROBLEM,
                     "user %s is missing on %s, so its commands fail there; define it on every node",
                     phrase_of(first->name).text, name_list_format(&missing).text);
    else if (other)
        findings_add(findings, FINDING_PROBLEM,
                     "user %s differs between %s and %s in its %s, so its commands may fail for some keys; "
                     "define it alike on every node",
                     phrase_of(first->name).text, exam->answered[first->node]->name,
                     exam->answered[other->node]->name,
                     other->sign_in != first->sign_in ? "passwords or in being on" : "rights");
    return missing.count > 0 || other;
}

/* Versions spell the same rights differently. */
static void check_users(struct exam *exam, bool versions_differ)
{
    if (count_comparable(exam, QUESTION_USERS, "users", "ACL LIST") < 2)
        return;
    struct user *users = NULL;
    size_t count = 0;
    for (size_t node = 0; node < exam->answered_count; node++) {
        struct resp_value list = answer_to(exam->answered[node], QUESTION_USERS);
        if (list.type != '*' || list.number <= 0)
            continue;
        users = memory_resize(users, (count + (size_t)list.number) * sizeof *users);
        for (int64_t i = 0; i < list.number; i++)
            users[count++] = read_user(resp_next(&list.text).text, node);
    }
    if (count > 0)
        qsort(users, count, sizeof *users, compare_users);

    size_t reported = 0;
    for (size_t first = 0, end = 0; first < count && reported < MOST_USERS_REPORTED; first = end) {
        while (end < count && bytes_equal(users[end].name, users[first].name))
            end++;
        reported += check_user(exam, users + first, users + end, !versions_differ);
    }
    if (reported == MOST_USERS_REPORTED)
        findings_add(&exam->findings, FINDING_SKIPPED, "any further users; put those right first");
    if (reported == 0)
        findings_add(&exam->findings, FINDING_OK, "the nodes have the same users");
    if (versions_differ)
        findings_add(&exam->findings, FINDING_SKIPPED, "the users' rights, which versions spell differently");
    free(users);
}

void differences_check(struct exam *exam)
{
    static const struct setting version = {"the version", FINDING_WARNING,
                                           "a new command may work for only some keys"};
    static const struct setting commands = {"the number of commands", FINDING_WARNING,
                                            "some work for only some keys"};
    if (exam->answered_count < 2)
        return;
    bool versions_differ = compare(exam, read_version, &version, "finish the upgrade");
    if (!versions_differ)
        compare(exam, read_command_count, &commands, "load the same modules on every node");
    check_settings(exam);
    check_users(exam, versions_differ);
}
