#include "doctor/features.h"

#include "paging/layout.h"
#include "paging/query.h"
#include "resp/write.h"

#include <inttypes.h>

enum {
    PLAIN_CURSOR_BITS = 28 /* one step says little, so only a cursor wider than this is doubted */
};

static bool listens_beyond_loopback(const struct config *config)
{
    const struct address_list *lists[] = {&config->proxy.listen, &config->tls.listen};
    for (size_t i = 0; i < COUNT_OF(lists); i++)
        for (size_t j = 0; j < lists[i]->count; j++)
            if (!address_is_local(&lists[i]->items[j]))
                return true;
    return false;
}

static void check_anonymous_user(struct exam *exam)
{
    const char *user = exam->config->proxy.anonymous_user;
    struct name_list refusing = {0};
    for (size_t i = 0; i < exam->answered_count; i++)
        if (!bytes_equal(visit_reply(exam->answered[i], VISIT_TRYING_ANONYMOUS, 0).whole, RESP_OK))
            name_list_add(&refusing, exam->answered[i]->name);
    if (refusing.count > 0)
        findings_add(&exam->findings, FINDING_PROBLEM,
                     "the anonymous user, %s, is refused on %s; define it there, or check anonymous_user and "
                     "its password in [proxy]",
                     user, exam_name_nodes(exam, &refusing).text);
    else
        findings_add(&exam->findings, FINDING_OK, "clients that do not sign in act as %s", user);
}

static void check_sign_in(struct exam *exam)
{
    const struct config *config = exam->config;
    bool wants_password = false;
    for (size_t i = 0; i < exam->answered_count; i++)
        wants_password |=
            bytes_start_with(visit_reply(exam->answered[i], VISIT_GREETING, 0).whole, "-NOAUTH");
    if (wants_password)
        findings_add(
            &exam->findings, FINDING_NOTE,
            "clients sign in with AUTH, as they would on a node; the proxy's password is only its own");
    else if (listens_beyond_loopback(config) && !config->proxy.allow_open_access)
        findings_add(
            &exam->findings, FINDING_WARNING,
            "the default user needs no password, so clients on other machines get DENIED unless they "
            "sign in; give it one, or set \"allow_open_access = yes\" in [proxy]");
}

static void check_cursors(struct exam *exam)
{
    struct name_list opaque = {0};
    for (size_t i = 0; i < exam->answered_count; i++) {
        struct step step = {.count = 1};
        struct resp_value keys;
        if (query_read_answer(answer_to(exam->answered[i], QUESTION_SCAN).whole, &step.to, &keys) &&
            !layout_allows_step(false, step, PLAIN_CURSOR_BITS) &&
            !layout_allows_step(true, step, PLAIN_CURSOR_BITS))
            name_list_add(&opaque, exam->answered[i]->name);
    }
    if (opaque.count > 0)
        findings_add(&exam->findings, FINDING_PROBLEM,
                     "SCAN on %s gives " CANNOT_CARRY
                     "; scans and KEYS fail, so run them on the server itself",
                     exam_name_nodes(exam, &opaque).text);
}

/* A user who may not SELECT may still be shown the setting, and a server that lacks the setting has none. */
static void check_databases(struct exam *exam)
{
    struct name_list lacking = {0};
    uint64_t count = 0;
    for (size_t i = 0; i < exam->answered_count; i++) {
        const struct visit *visit = exam->answered[i];
        struct resp_value selected = answer_to(visit, QUESTION_DATABASE);
        count = MAX_OF(count, answer_database_count(visit));
        if (answer_database_count(visit) > 1 || selected.type == '+')
            exam->has_databases = true;
        else if (bytes_start_with(selected.whole, "-ERR") || answer_to(visit, QUESTION_SETTINGS).type == '*')
            name_list_add(&lacking, visit->name);
    }

    struct findings *findings = &exam->findings;
    if (exam->has_databases && lacking.count > 0)
        findings_add(
            findings, FINDING_PROBLEM,
            "numbered databases are missing on %s, so they exist for only some keys; every node needs "
            "Valkey 9 with the same \"cluster-databases\"",
            name_list_format(&lacking).text);
    else if (count > 1)
        findings_add(findings, FINDING_OK, "there are numbered databases, 0 to %" PRIu64, count - 1);
    else if (exam->has_databases)
        findings_add(findings, FINDING_OK, "there are numbered databases");
    else if (lacking.count == 0)
        findings_add(findings, FINDING_SKIPPED, "whether there are numbered databases: SELECT 1 is refused");
    else
        findings_add(findings, FINDING_NOTE,
                     "there are no numbered databases, only database 0; others need Valkey 9 with "
                     "\"cluster-databases\"");
}

void features_check(struct exam *exam)
{
    if (exam->config->proxy.anonymous_user[0])
        check_anonymous_user(exam);
    else
        check_sign_in(exam);
    check_cursors(exam);
    check_databases(exam);
}
