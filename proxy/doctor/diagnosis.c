#include "doctor/diagnosis.h"

#include "cluster/handshake.h"

#include <stdio.h>

enum {
    OLDEST_MAJOR_VERSION = 7
};

__attribute__((format(printf, 2, 3))) static struct diagnosis found(enum ailment ailment, const char *format,
                                                                    ...)
{
    struct diagnosis diagnosis = {.ailment = ailment};
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(diagnosis.cause.text, sizeof diagnosis.cause.text, format, arguments);
    va_end(arguments);
    return diagnosis;
}

/* By OpenSSL's phrase for the failure. */
static const char *advise_on_tls(const char *failure)
{
    static const struct {
        const char *sign, *advice;
    } cases[] = {
        {"mismatch", "set \"tls_server_name\" in [cluster] to a name that its certificate has"},
        {"alert", "if it wants a certificate that it trusts, set \"tls_cert_file\" and \"tls_key_file\" in "
                  "[cluster]"},
        {"expired", "renew its certificate"},
        {"not yet valid", "check this machine's clock"},
        {"certificate", "set \"tls_ca_file\" in [cluster] to the authority that signed its certificate"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        if (strstr(failure, cases[i].sign))
            return cases[i].advice;
    return NULL;
}

static struct diagnosis diagnose_connection(const struct exam *exam, const struct visit *visit)
{
    const char *failure = visit->failure;
    if (visit->stage == VISIT_DIALING)
        return found(AILMENT_UNREACHABLE, "cannot be reached (%s)", failure);
    if (visit->stage != VISIT_GREETING)
        return found(AILMENT_OTHER,
                     "stopped answering (%s); see its log and whether writes are paused, and try again",
                     failure);

    bool tls = exam->config->cluster.tls;
    if (tls && advise_on_tls(failure))
        return found(AILMENT_TURNED_AWAY, "fails the TLS handshake (%s); %s", failure,
                     advise_on_tls(failure));
    if (tls)
        return found(AILMENT_UNREACHABLE,
                     "takes the connection, but does not answer over TLS (%s); if that port has no TLS, set "
                     "\"tls = no\" in [cluster], and if it wants a certificate, \"tls_cert_file\"",
                     failure);
    if (visit->timed_out)
        return found(AILMENT_UNREACHABLE,
                     "takes the connection, but does not answer in %gs; it is frozen or overloaded, or waits "
                     "for TLS (\"tls = yes\" in [cluster])",
                     (double)visit->visits->patience_us / US_PER_S);
    return found(AILMENT_UNREACHABLE,
                 "takes the connection, but does not answer as a node (%s); if it is a TLS port, add "
                 "--cluster.tls, or \"tls = yes\" in [cluster]",
                 failure);
}

static struct diagnosis diagnose_refusal(const struct visit *visit)
{
    struct bytes text = visit_reply(visit, visit->stage, 0).text;
    if (bytes_start_with(text, "WRONGPASS"))
        return found(AILMENT_REFUSED_USER, OWN_USER_REFUSED ", and that this node has that user");
    if (bytes_start_with(text, "DENIED"))
        return found(AILMENT_TURNED_AWAY,
                     "is in protected mode, and serves only its own machine; give the nodes a "
                     "password, or set \"protected-mode no\" on them");
    if (bytes_start_with(text, "ERR max number of clients"))
        return found(AILMENT_TURNED_AWAY, "has no room for another client; raise its \"maxclients\"");
    text = handshake_quote_verdict(text);
    return found(AILMENT_OTHER, "answered AUTH with %.*s; check user and password in [cluster]",
                 (int)MIN_OF(text.length, 80), text.data);
}

static bool is_too_old(struct bytes version)
{
    uint64_t major = 0;
    return bytes_to_uint64(bytes_split(&version, '.'), &major) && major < OLDEST_MAJOR_VERSION;
}

static struct diagnosis diagnose_answers(const struct exam *exam, const struct visit *visit)
{
    struct resp_value nodes = answer_to(visit, QUESTION_NODES);
    bool refuses = resp_is_error(nodes.whole);
    struct bytes mode = resp_field(answer_to(visit, QUESTION_HELLO), "mode").text;
    if (refuses && bytes_start_with(nodes.text, "NOAUTH"))
        return found(AILMENT_OTHER, "wants a password; set RESPAN_CLUSTER_PASSWORD, or \"password_file\" in "
                                    "[cluster], and \"user\" unless it is the default user's");
    if (refuses && bytes_is(mode, "sentinel"))
        return found(AILMENT_NO_CLUSTER,
                     "is a Sentinel, not a node of a cluster; respan serves only clusters");
    if (refuses && (bytes_is(mode, "standalone") || bytes_contain(nodes.text, "cluster support disabled")))
        return found(AILMENT_NO_CLUSTER,
                     "is a standalone server, not a node of a cluster; clients can use it without respan, or "
                     "name a node that has \"cluster-enabled yes\"");
    if (is_too_old(answer_version(visit)))
        return found(AILMENT_OTHER, "runs Redis %s; respan needs Redis 7.0 or later, or Valkey",
                     phrase_of(answer_version(visit)).text);
    if (refuses && bytes_start_with(nodes.text, "NOPERM"))
        return found(AILMENT_HIDDEN_VIEW,
                     "does not let the proxy's user read the topology; see its rights below");
    if (refuses && bytes_start_with(nodes.text, "BUSY"))
        return found(AILMENT_OTHER,
                     "is busy with a script; wait, or end it with SCRIPT KILL or FUNCTION KILL");
    if (refuses)
        return found(AILMENT_OTHER, "answered CLUSTER NODES with \"%s\"; respan needs that command",
                     findings_quote_error(&exam->findings, nodes.text).text);

    struct topology *view = answer_view(visit);
    if (!view)
        return found(AILMENT_OTHER, "gave a malformed topology; check that it is a node of Redis or Valkey");
    topology_release(view);
    return (struct diagnosis){.ailment = AILMENT_NONE};
}

struct diagnosis diagnose(const struct exam *exam, const struct visit *visit)
{
    if (visit->failure)
        return diagnose_connection(exam, visit);
    return visit->stage == VISIT_DONE ? diagnose_answers(exam, visit) : diagnose_refusal(visit);
}
