#include "doctor/discovery.h"

#include "base/memory.h"
#include "cluster/reach.h"
#include "doctor/diagnosis.h"

#include <stdio.h>

struct seed {
    const struct visit *visit;
    struct diagnosis diagnosis;
    struct topology *view; /* NULL if it has an ailment */
};

struct discovery {
    struct exam *exam;
    struct visits *visits;
    struct seed *seeds;
    size_t seed_count;
};

/* Seeds */

static bool is_better(const struct topology *view, const struct topology *best)
{
    if (!best || (!topology_has_slots(best) && topology_has_slots(view)))
        return true;
    return topology_share_a_node(view, best) && !topology_is_behind(view, best) &&
           (topology_is_behind(best, view) || (topology_has_majority(view) && !topology_has_majority(best)));
}

static void visit_seeds(struct discovery *discovery)
{
    struct exam *exam = discovery->exam;
    for (size_t i = 0; i < discovery->seed_count; i++)
        discovery->seeds[i].visit = visits_add(discovery->visits, &exam->config->cluster.seeds.items[i], "");
    visits_run(discovery->visits);

    struct topology *best = NULL;
    for (struct seed *seed = discovery->seeds; seed < discovery->seeds + discovery->seed_count; seed++) {
        seed->diagnosis = diagnose(exam, seed->visit);
        seed->view = seed->diagnosis.ailment == AILMENT_NONE ? answer_view(seed->visit) : NULL;
        if (seed->view && is_better(seed->view, best))
            best = seed->view;
    }
    exam->view = best ? topology_retain(best) : NULL;
}

/* One seed that works is enough. If another is a node too, its line as a node says how much that matters. */
static void report_seed(struct exam *exam, const struct seed *seed)
{
    struct findings *findings = &exam->findings;
    const char *name = seed->visit->name;
    if (!seed->view)
        findings_add(findings, exam->view ? FINDING_WARNING : FINDING_PROBLEM, "seed %s %s%s", name,
                     seed->diagnosis.cause.text,
                     seed->visit->stage == VISIT_DIALING ? "; check the address, and that the node runs"
                                                         : "");
    else if (topology_share_a_node(seed->view, exam->view))
        findings_add(findings, FINDING_OK, "seed %s is in a cluster of %zu node%s", name,
                     seed->view->node_count, seed->view->node_count == 1 ? "" : "s");
    else
        findings_add(findings, topology_has_slots(seed->view) ? FINDING_PROBLEM : FINDING_WARNING,
                     "seed %s is in another cluster than the nodes below; take it out of \"seeds\"", name);

    exam->refused_count += !exam->view && seed->diagnosis.ailment == AILMENT_REFUSED_USER;
    if (!exam->view && seed->diagnosis.ailment == AILMENT_HIDDEN_VIEW)
        exam->answered[exam->answered_count++] = seed->visit;
}

/* Nodes */

static bool is_view_of(const struct topology *view, const struct topology_node *node)
{
    return strcmp(view->nodes[view->myself].endpoint.id, node->endpoint.id) == 0;
}

/* As the proxy does, this goes by CLUSTER MYID, or else by the node's own line. */
static bool is_stranger(const struct visit *visit, const struct topology_node *node)
{
    struct resp_value id = answer_to(visit, QUESTION_ID);
    if (id.type == '$')
        return !bytes_equal(id.text, bytes_of(node->endpoint.id));
    struct topology *view = answer_view(visit);
    bool is_other = view && !is_view_of(view, node);
    topology_release(view);
    return is_other;
}

/* The visit to a seed at which the node has answered, or NULL. */
static const struct visit *seed_of(const struct discovery *discovery, const struct topology_node *node)
{
    for (const struct seed *seed = discovery->seeds; seed < discovery->seeds + discovery->seed_count; seed++)
        if (seed->view && is_view_of(seed->view, node))
            return seed->visit;
    return NULL;
}

/* Whether a link would go on to the node's next address. One that is only refused a password stays, unless
 * there is a seed to go to. */
static bool is_passed_over(const struct discovery *discovery, const struct visit *visit,
                           const struct topology_node *node)
{
    enum ailment ailment = diagnose(discovery->exam, visit).ailment;
    return ailment == AILMENT_UNREACHABLE || ailment == AILMENT_TURNED_AWAY ||
           ailment == AILMENT_NO_CLUSTER || is_stranger(visit, node) ||
           (ailment != AILMENT_NONE && seed_of(discovery, node));
}

static bool serves(const struct exam *exam, const struct visit *visit, const struct topology_node *node)
{
    return diagnose(exam, visit).ailment == AILMENT_NONE && !is_stranger(visit, node);
}

static bool has_address(const struct topology_node *node)
{
    return node->endpoint.address.host[0] && node->endpoint.address.port != 0;
}

static bool is_mapped(const struct exam *exam, const struct topology_node *node)
{
    struct address mapped;
    return address_map_apply(&exam->config->cluster.address_map, &node->endpoint.address, node->endpoint.ip,
                             &mapped);
}

static const struct visit *visit_announced(const struct discovery *discovery,
                                           const struct topology_node *node)
{
    struct address addresses[RACE_MAX_ADDRESSES];
    reach_list_announced(discovery->exam->config, &node->endpoint, addresses);
    return visits_add(discovery->visits, &addresses[0], node->endpoint.address.host);
}

/* The visit by which the node is judged: where a link would stay, or else the first. It may have yet to run.
 */
static const struct visit *choose_visit(const struct discovery *discovery, const struct topology_node *node)
{
    struct address addresses[RACE_MAX_ADDRESSES];
    size_t count = reach_list_announced(discovery->exam->config, &node->endpoint, addresses);
    for (size_t i = 0; i < count; i++) {
        const struct visit *visit = visits_add(discovery->visits, &addresses[i], node->endpoint.address.host);
        if (visit->stage == VISIT_WAITING || !is_passed_over(discovery, visit, node))
            return visit;
    }
    const struct visit *seed = seed_of(discovery, node);
    return seed ? seed : visit_announced(discovery, node);
}

static struct phrase name_role(const struct topology_node *node)
{
    struct phrase role = {"a replica"};
    if (node->is_primary)
        (void)snprintf(role.text, sizeof role.text, "a primary with %u slot%s", node->slot_count,
                       node->slot_count == 1 ? "" : "s");
    return role;
}

static void report_working_node(const struct discovery *discovery, const struct topology_node *node,
                                const struct visit *visit)
{
    struct exam *exam = discovery->exam;
    struct findings *findings = &exam->findings;
    const struct config *config = exam->config;
    struct bytes server = resp_field(answer_to(visit, QUESTION_HELLO), "server").text;
    const char *tls = config->cluster.tls_verify ? "TLS" : "TLS without verification";
    findings_add(findings, FINDING_OK, "node %s is %s: %s %s, %s, %s", visit->name, name_role(node).text,
                 server.length > 0 ? phrase_of(server).text : "version",
                 phrase_of(answer_version(visit)).text, config->cluster.tls ? tls : "no TLS",
                 config->cluster.password[0] ? "signed in" : "no password");

    const struct visit *announced = visit_announced(discovery, node);
    if (visit != announced)
        findings_add(findings, FINDING_NOTE,
                     "node %s is announced as %s, which does not work from here; respan uses the former",
                     visit->name, announced->name);
    if (answer_version(visit).length == 0)
        findings_add(findings, FINDING_SKIPPED,
                     "the version of node %s, which answers neither HELLO nor INFO", visit->name);
    if (bytes_is(resp_info_field(answer_to(visit, QUESTION_INFO).text, "loading"), "1"))
        findings_add(findings, node->slot_count > 0 ? FINDING_PROBLEM : FINDING_WARNING,
                     "node %s is loading its data; wait for it", visit->name);
}

/* A node without slots matters too, since a failover or a resharding may give it some at any moment. */
static void report_broken_node(struct exam *exam, const struct topology_node *node, const struct visit *visit)
{
    bool is_down = node->failed || node->suspected;
    enum finding_kind kind = is_down && node->slot_count == 0 ? FINDING_WARNING : FINDING_PROBLEM;
    struct diagnosis diagnosis = diagnose(exam, visit);
    if (is_stranger(visit, node))
        diagnosis =
            (struct diagnosis){AILMENT_UNREACHABLE, {"is not there: another node answers at its address"}};
    else if (diagnosis.ailment == AILMENT_NO_CLUSTER)
        diagnosis =
            (struct diagnosis){AILMENT_UNREACHABLE, {"is not there: a server of no cluster has its address"}};
    exam->refused_count += diagnosis.ailment == AILMENT_REFUSED_USER;

    struct buffer advice = {0};
    char announced[ADDRESS_TEXT_SIZE];
    address_format(&node->endpoint.address, announced);
    if (diagnosis.ailment == AILMENT_UNREACHABLE && is_down)
        buffer_printf(&advice, ". Its peers miss it too: start it, replace it, or CLUSTER FORGET %s",
                      node->endpoint.id);
    else if (diagnosis.ailment == AILMENT_UNREACHABLE && is_mapped(exam, node))
        buffer_printf(&advice, ". Check the entry of \"address_map\" for %s", announced);
    else if (diagnosis.ailment == AILMENT_UNREACHABLE)
        buffer_printf(&advice,
                      ". If it runs at another address, add that to \"seeds\", or set \"address_map = "
                      "%s=HOST:PORT\" in [cluster]",
                      announced);
    findings_add(&exam->findings, kind, "node %s, %s, %s%.*s", visit->name, name_role(node).text,
                 diagnosis.cause.text, (int)advice.length, buffer_bytes(&advice).data);
    buffer_free(&advice);
}

static void report_node(const struct discovery *discovery, size_t index)
{
    struct exam *exam = discovery->exam;
    const struct topology_node *node = &exam->view->nodes[index];
    if (!has_address(node)) {
        findings_add(&exam->findings, node->slot_count > 0 ? FINDING_PROBLEM : FINDING_WARNING,
                     "node %s has no address; start it again, or have every node CLUSTER FORGET it",
                     node->endpoint.id);
        return;
    }
    const struct visit *visit = choose_visit(discovery, node);
    if (serves(exam, visit, node))
        report_working_node(discovery, node, exam->of_node[index] = visit);
    else
        report_broken_node(exam, node, visit);
    if (exam->of_node[index] || diagnose(exam, visit).ailment == AILMENT_HIDDEN_VIEW)
        exam->answered[exam->answered_count++] = visit;
}

/* Each round tries the next address of the nodes that still need one. */
static void visit_nodes(const struct discovery *discovery)
{
    const struct topology *view = discovery->exam->view;
    do {
        for (size_t i = 0; i < view->node_count; i++)
            if (has_address(&view->nodes[i]))
                choose_visit(discovery, &view->nodes[i]);
    } while (visits_run(discovery->visits));
}

void discovery_run(struct exam *exam, struct visits *visits)
{
    size_t seed_count = exam->config->cluster.seeds.count;
    struct discovery discovery = {exam, visits, memory_array(seed_count, sizeof(struct seed)), seed_count};
    visit_seeds(&discovery);
    size_t node_count = exam->view ? exam->view->node_count : 0;
    exam->of_node = memory_array(node_count, sizeof(struct visit *));
    exam->answered = memory_array(MAX_OF(node_count, seed_count), sizeof(struct visit *));
    for (size_t i = 0; i < seed_count; i++)
        report_seed(exam, &discovery.seeds[i]);

    if (exam->view)
        visit_nodes(&discovery);
    for (size_t i = 0; i < node_count; i++)
        report_node(&discovery, i);
    for (size_t i = 0; i < seed_count; i++)
        topology_release(discovery.seeds[i].view);
    free(discovery.seeds);
}
