#include "commands/connection/client_filter.h"

#include "base/memory.h"
#include "commands/connection/client_info.h"
#include "net/socket.h"
#include "resp/write.h"
#include "session/identity.h"

#define SERVER_FLAGS "OSMPxbtRBdcuAUreTIiEN"
#define SERVER_CAPABILITIES "r"

enum client_type {
    TYPE_NORMAL,
    TYPE_PUBSUB,
    TYPE_NODE, /* which no client of the proxy is */
};

/* Valkey 8.1 gave CLIENT LIST the filters of CLIENT KILL, and Valkey 9 added those that are `newer`. */
static const struct {
    const char *keyword, *negation;
    bool newer;
} criteria[CRITERION_COUNT] = {
    [BY_ID] = {"ID", "NOT-ID", false},
    [BY_TYPE] = {"TYPE", "NOT-TYPE", false},
    [BY_ADDR] = {"ADDR", "NOT-ADDR", false},
    [BY_LADDR] = {"LADDR", "NOT-LADDR", false},
    [BY_USER] = {"USER", "NOT-USER", false},
    [BY_SKIPME] = {"SKIPME", NULL, false},
    [BY_MAXAGE] = {"MAXAGE", NULL, false},
    [BY_IDLE] = {"IDLE", NULL, true},
    [BY_FLAGS] = {"FLAGS", "NOT-FLAGS", true},
    [BY_NAME] = {"NAME", "NOT-NAME", true},
    [BY_LIB_NAME] = {"LIB-NAME", "NOT-LIB-NAME", true},
    [BY_LIB_VER] = {"LIB-VER", "NOT-LIB-VER", true},
    [BY_DB] = {"DB", "NOT-DB", true},
    [BY_CAPA] = {"CAPA", "NOT-CAPA", true},
    [BY_IP] = {"IP", "NOT-IP", true},
};

static const char *keyword_of(enum criterion criterion, bool negated)
{
    return negated ? criteria[criterion].negation : criteria[criterion].keyword;
}

static struct bytes whole_text(const struct condition *condition)
{
    return (struct bytes){condition->text, condition->length};
}

/* Reading */

struct reader {
    struct client_filter *filter;
    const struct worker_state *worker;
    const struct args *args;
    size_t next;
    struct buffer *error;
};

static bool has_many_filters(const struct worker_state *worker)
{
    return worker_faces(worker, "valkey", "8.1");
}

static void add_id(struct condition *condition, int64_t id)
{
    condition->is_set = true;
    condition->ids = memory_resize(condition->ids, ++condition->id_count * sizeof *condition->ids);
    condition->ids[condition->id_count - 1] = id;
}

void client_filter_add_id(struct client_filter *filter, int64_t id)
{
    add_id(&filter->conditions[BY_ID][false], id);
}

/* As many as follow, which may be none. */
static void read_ids(struct reader *reader, struct condition *condition)
{
    const struct args *args = reader->args;
    condition->is_set = true;
    for (int64_t id = 0; reader->error->length == 0 && reader->next < args->count &&
                         bytes_to_int64(args->words[reader->next], &id);
         reader->next++) {
        if (condition->id_count == MAX_FILTERED_IDS)
            resp_error(reader->error, "ERR a filter of clients takes at most %d ids", MAX_FILTERED_IDS);
        else if (id < 1 && has_many_filters(reader->worker))
            resp_error(reader->error, "ERR client-id should be greater than 0");
        else
            add_id(condition, id);
    }
}

static void read_only_id(struct reader *reader, struct condition *condition, struct bytes word)
{
    int64_t id = 0;
    condition->id_count = 0;
    if (bytes_to_int64(word, &id) && id > 0)
        add_id(condition, id);
    else
        resp_error(reader->error, "ERR client-id should be greater than 0");
}

static void read_type(struct reader *reader, struct condition *condition, struct bytes word)
{
    if (bytes_is_keyword(word, "normal") || bytes_is_keyword(word, "pubsub"))
        condition->number = bytes_is_keyword(word, "normal") ? TYPE_NORMAL : TYPE_PUBSUB;
    else if (bytes_is_keyword(word, "master") || bytes_is_keyword(word, "replica") ||
             bytes_is_keyword(word, "slave") ||
             (bytes_is_keyword(word, "primary") && worker_faces(reader->worker, "valkey", "8")))
        condition->number = TYPE_NODE;
    else
        resp_error(reader->error, "ERR Unknown client type '%.*s'", RESP_QUOTE(word));
}

static void read_seconds(struct reader *reader, struct condition *condition, struct bytes word,
                         const char *name)
{
    if (!bytes_to_int64(word, &condition->number))
        resp_error(reader->error, "ERR %s is not an integer or out of range", name);
    else if (condition->number < 1)
        resp_error(reader->error, "ERR %s should be greater than 0", name);
}

static void check_letters(struct reader *reader, const char *text, const char *letters, const char *what,
                          const char *filter)
{
    if (text[strspn(text, letters)])
        resp_error(reader->error, "ERR Unknown %s found in the %s filter: %.*s", what, filter,
                   RESP_QUOTE(bytes_of(text)));
}

static void read_value(struct reader *reader, enum criterion criterion, bool negated)
{
    struct condition *condition = &reader->filter->conditions[criterion][negated];
    struct bytes word = reader->args->words[reader->next++];
    const char *filter = negated ? criteria[criterion].negation : "provided";
    condition->is_set = true;
    free(condition->text);
    condition->text = memory_copy(word.data, word.length);
    condition->length = word.length;
    switch (criterion) {
    case BY_ID:
        read_only_id(reader, condition, word);
        break;
    case BY_TYPE:
        read_type(reader, condition, word);
        break;
    case BY_SKIPME:
        condition->is_set = bytes_is_keyword(word, "yes");
        if (!condition->is_set && !bytes_is_keyword(word, "no"))
            resp_error(reader->error, ERROR_SYNTAX);
        break;
    case BY_MAXAGE:
    case BY_IDLE:
        read_seconds(reader, condition, word, criterion == BY_IDLE ? "idle" : "maxage");
        break;
    case BY_FLAGS:
        check_letters(reader, condition->text, SERVER_FLAGS, "flags", filter);
        break;
    case BY_CAPA:
        check_letters(reader, condition->text, SERVER_CAPABILITIES, "capa", filter);
        break;
    case BY_DB:
        if (!bytes_to_int64(word, &condition->number))
            resp_error(reader->error, "ERR %s is not an integer or out of range",
                       keyword_of(criterion, negated));
        break;
    default:
        break;
    }
}

static bool find_criterion(const struct worker_state *worker, struct bytes word, enum criterion *criterion,
                           bool *negated)
{
    for (*criterion = BY_ID; *criterion < CRITERION_COUNT; ++*criterion) {
        *negated = criteria[*criterion].negation && bytes_is_keyword(word, criteria[*criterion].negation);
        if (*negated || bytes_is_keyword(word, criteria[*criterion].keyword))
            return !(*negated || criteria[*criterion].newer) || worker_faces(worker, "valkey", "9");
    }
    return false;
}

static void read_conditions(struct reader *reader)
{
    while (reader->next < reader->args->count && reader->error->length == 0) {
        enum criterion criterion = BY_ID;
        bool negated = false;
        bool is_known =
            find_criterion(reader->worker, reader->args->words[reader->next++], &criterion, &negated);
        if (is_known && criterion == BY_ID && has_many_filters(reader->worker))
            read_ids(reader, &reader->filter->conditions[BY_ID][negated]);
        else if (is_known && reader->next < reader->args->count)
            read_value(reader, criterion, negated);
        else
            resp_error(reader->error, ERROR_SYNTAX);
    }
}

void client_filter_read_list(struct client_filter *filter, const struct session *asker,
                             const struct args *args, struct buffer *error)
{
    struct reader reader = {filter, asker->worker, args, 2, error};
    filter->asker = asker->id;
    if (args->count > 3 &&
        (has_many_filters(asker->worker) || (args->count == 4 && bytes_is_keyword(args->words[2], "type")))) {
        read_conditions(&reader);
    } else if (args->count > 3 && bytes_is_keyword(args->words[2], "id")) {
        reader.next++;
        read_ids(&reader, &filter->conditions[BY_ID][false]);
        if (error->length == 0 && reader.next < args->count)
            resp_error(error, "ERR Invalid client ID");
    } else if (args->count != 2) {
        resp_error(error, ERROR_SYNTAX);
    }
}

/* The old form is a lone address, and may mean the asker. */
void client_filter_read_kill(struct client_filter *filter, const struct session *asker,
                             const struct args *args, struct buffer *error)
{
    struct reader reader = {filter, asker->worker, args, 2, error};
    filter->asker = asker->id;
    filter->conditions[BY_SKIPME][false].is_set = args->count > 3;
    if (args->count == 3)
        read_value(&reader, BY_ADDR, false);
    else
        read_conditions(&reader);
}

void client_filter_write_probe(const struct client_filter *filter, struct bytes subcommand,
                               struct buffer *out)
{
    static const enum criterion asked[] = {BY_USER, BY_DB};
    struct bytes words[4 + 4 * COUNT_OF(asked)] = {BYTES("CLIENT"), subcommand, BYTES("ID"),
                                                   BYTES("9223372036854775807")};
    size_t count = 4;
    for (size_t i = 0; i < 2 * COUNT_OF(asked); i++) {
        const struct condition *condition = &filter->conditions[asked[i / 2]][i % 2];
        if (condition->is_set) {
            words[count++] = bytes_of(keyword_of(asked[i / 2], i % 2));
            words[count++] = whole_text(condition);
        }
    }
    if (count > 4)
        resp_command(out, words, count);
}

/* Applying */

static bool has_id(const struct condition *condition, uint64_t id)
{
    for (size_t i = 0; i < condition->id_count; i++)
        if (condition->ids[i] == (int64_t)id)
            return true;
    return false;
}

static bool has_ip(const struct session *session, const char *ip)
{
    struct address address;
    socket_address(stream_fd(&session->stream), true, &address);
    return !address_is_unix(&address) && strcmp(address.host, ip) == 0;
}

/* `own` is NULL if the client has set none. A server reads some texts only as far as a NUL. */
static bool is_text(const char *own, const struct condition *condition)
{
    return own && strcmp(own, condition->text) == 0;
}

static bool is_whole_text(const char *own, const struct condition *condition)
{
    return own && bytes_is(whole_text(condition), own);
}

/* To a server, a client that has sent MONITOR is a replica too, though it shows no S. */
static bool has_flags(const struct session *session, const char *letters)
{
    char flags[CLIENT_FLAGS_SIZE];
    client_info_flags(session, flags);
    for (; *letters; letters++)
        if (!strchr(flags, *letters == 'S' ? 'O' : *letters))
            return false;
    return true;
}

static bool meets(const struct client_filter *filter, const struct session *session, enum criterion criterion,
                  const struct condition *condition)
{
    char text[ADDRESS_TEXT_SIZE];
    int64_t now_us = session->worker->loop->now_us;
    switch (criterion) {
    case BY_ID:
        return has_id(condition, session->id);
    case BY_TYPE:
        return condition->number == (session_has_mode(session, MODE_SUBSCRIBED) ? TYPE_PUBSUB : TYPE_NORMAL);
    case BY_ADDR:
    case BY_LADDR:
        return is_text(client_info_address(session, criterion == BY_ADDR, text), condition);
    case BY_USER:
        return is_whole_text(session->identity->name, condition);
    case BY_SKIPME:
        return session->id != filter->asker;
    case BY_MAXAGE:
        return (now_us - session->connected_us) / US_PER_S >= condition->number;
    case BY_IDLE:
        return (now_us - session->active_us) / US_PER_S >= condition->number;
    case BY_FLAGS:
        return has_flags(session, condition->text);
    case BY_NAME:
        return is_text(session->name, condition);
    case BY_LIB_NAME:
        return is_whole_text(session->library_name, condition);
    case BY_LIB_VER:
        return is_whole_text(session->library_version, condition);
    case BY_DB:
        return session->database == condition->number;
    case BY_IP:
        return has_ip(session, condition->text);
    default: /* BY_CAPA: a client of the proxy has none */
        return !condition->text[0];
    }
}

bool client_filter_passes(const struct client_filter *filter, const struct session *session)
{
    for (enum criterion criterion = BY_ID; criterion < CRITERION_COUNT; criterion++) {
        const struct condition *plain = &filter->conditions[criterion][false];
        const struct condition *negated = &filter->conditions[criterion][true];
        if ((plain->is_set && !meets(filter, session, criterion, plain)) ||
            (negated->is_set && meets(filter, session, criterion, negated)))
            return false;
    }
    return true;
}

void client_filter_destroy(struct client_filter *filter)
{
    for (size_t i = 0; i < 2 * COUNT_OF(filter->conditions); i++) {
        free(filter->conditions[i / 2][i % 2].text);
        free(filter->conditions[i / 2][i % 2].ids);
    }
}
