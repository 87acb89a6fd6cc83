#include "doctor/questions.h"

#include "cluster/handshake.h"
#include "doctor/differences.h"
#include "doctor/rights.h"
#include "resp/write.h"

enum {
    USUAL_DATABASES = 16,
    MOST_DATABASES_TRIED = 1024
};

static size_t write_questions(struct buffer *out)
{
    static const char *const commands[QUESTION_COUNT] = {
        [QUESTION_HELLO] = "HELLO",
        [QUESTION_INFO] = "INFO server persistence",
        [QUESTION_NODES] = "CLUSTER NODES",
        [QUESTION_ID] = "CLUSTER MYID",
        [QUESTION_KEY] = ("TYPE " NO_SUCH_NAME),
        [QUESTION_SCAN] = "SCAN 0 COUNT 1",
        [QUESTION_COMMAND_COUNT] = "COMMAND COUNT",
        [QUESTION_USERS] = "ACL LIST",
        [QUESTION_DATABASE] = "SELECT 1",
    };
    for (size_t i = 0; i < QUESTION_COUNT; i++) {
        if (i == QUESTION_SETTINGS)
            differences_write_config_get(out);
        else
            resp_command_text(out, commands[i]);
    }
    return QUESTION_COUNT + rights_write_probes(out);
}

/* A user may be confined to any set of them. */
static size_t write_selects(const struct visit *visit, struct buffer *out)
{
    uint64_t count = answer_database_count(visit);
    if (count <= 1 && answer_to(visit, QUESTION_DATABASE).type != '+')
        return 0;
    int32_t end = count > 0 ? (int32_t)MIN_OF(count, MOST_DATABASES_TRIED) : USUAL_DATABASES;
    for (int32_t database = 0; database < end; database++)
        handshake_write_select(database, out);
    return (size_t)end;
}

static size_t write_anonymous_sign_in(const struct config *config, struct buffer *out)
{
    if (!config->proxy.anonymous_user[0])
        return 0;
    struct bytes words[] = {BYTES("AUTH"), bytes_of(config->proxy.anonymous_user),
                            bytes_of(config->proxy.anonymous_password)};
    resp_command(out, words, COUNT_OF(words));
    return 1;
}

size_t questions_write(const struct visit *visit, struct buffer *out)
{
    switch (visit->stage) {
    case VISIT_GREETING:
        resp_command_text(out, "HELLO");
        return 1;
    case VISIT_SIGNING_IN:
        return handshake_sign_in_proxy(visit->visits->config, out);
    case VISIT_ASKING:
        return write_questions(out);
    case VISIT_ASKING_AGAIN:
        return rights_write_second_probe(visit, out);
    case VISIT_TRYING_DATABASES:
        return write_selects(visit, out);
    default:
        return write_anonymous_sign_in(visit->visits->config, out);
    }
}

struct bytes answer_version(const struct visit *visit)
{
    struct bytes version = resp_field(answer_to(visit, QUESTION_HELLO), "version").text;
    return version.length > 0 ? version
                              : resp_info_field(answer_to(visit, QUESTION_INFO).text, "redis_version");
}

uint64_t answer_database_count(const struct visit *visit)
{
    uint64_t count = 0;
    bytes_to_uint64(resp_field(answer_to(visit, QUESTION_SETTINGS), "cluster-databases").text, &count);
    return count;
}

struct topology *answer_view(const struct visit *visit)
{
    struct resp_value nodes = answer_to(visit, QUESTION_NODES);
    return nodes.type == '$' ? topology_parse(nodes.text, &visit->address) : NULL;
}
