#include "config/rules.h"

/* Unless `holds`, blames the place where `field` was set. */
static void require(struct draft *draft, bool holds, const void *field, const char *message)
{
    if (!holds)
        draft_error(draft, draft_origin(draft, field), "%s", message);
}

static void settle_password(struct draft *draft, const struct option *secret)
{
    const struct option *file_row = options_file_row(secret);
    char *password = option_field(secret, draft->config);
    char *file = option_field(file_row, draft->config);
    if (!password[0] || !file[0])
        return;
    enum layer password_layer = draft_origin(draft, password).layer;
    enum layer file_layer = draft_origin(draft, file).layer;
    if (password_layer == file_layer)
        draft_error(draft, draft_origin(draft, file), "\"%s\" and \"%s\" are both set; remove one of the two",
                    secret->name, file_row->name);
    (password_layer > file_layer ? file : password)[0] = '\0';
}

/* An override that clears the user turns it off, whatever password the file has. */
static void check_anonymous_user(struct draft *draft)
{
    char *user = draft->config->proxy.anonymous_user;
    char *password = draft->config->proxy.anonymous_password;
    char *file = draft->config->proxy.anonymous_password_file;
    const char *given = file[0] ? file : password;
    if (!user[0] && draft_origin(draft, user).layer > draft_origin(draft, given).layer)
        password[0] = file[0] = '\0';
    require(draft, !user[0] || given[0], user,
            "\"anonymous_user\" needs a password; set \"anonymous_password\" or \"anonymous_password_file\"");
    require(draft, user[0] || !given[0], given,
            "this password is nobody's; set \"anonymous_user\" in [proxy], or remove it");
}

static void check_cluster(struct draft *draft, bool has_password)
{
    const struct config *config = draft->config;
    const struct address_list *seeds = &config->cluster.seeds;
    require(draft, seeds->count > 0, seeds,
            "no seeds; name a node of the cluster with --seed HOST:PORT, or with \"seeds\" in [cluster]");
    for (size_t i = 0; i < seeds->count; i++)
        require(draft, !address_is_unix(&seeds->items[i]), seeds,
                "a seed must be HOST:PORT, since cluster nodes are reached over TCP");
    require(draft, !config->cluster.user[0] || has_password, config->cluster.user,
            "\"user\" needs a password; set \"password\", \"password_file\" or RESPAN_CLUSTER_PASSWORD");
}

static void check_tls(struct draft *draft)
{
    const struct config *config = draft->config;
    bool has_certificate = config->tls.cert_file[0];
    bool has_key = config->tls.key_file[0];
    require(draft, config->tls.listen.count == 0 || has_certificate || has_key, &config->tls.listen,
            "\"listen\" in [tls] needs \"cert_file\" and \"key_file\"");
    require(draft, !has_certificate || has_key, config->tls.cert_file, "\"cert_file\" needs \"key_file\"");
    require(draft, !has_key || has_certificate, config->tls.key_file, "\"key_file\" needs \"cert_file\"");
    require(draft, config->tls.client_certificates == CLIENT_CERTIFICATES_NO || config->tls.ca_file[0],
            &config->tls.client_certificates,
            "\"client_certificates\" needs \"ca_file\" to verify them with");

    has_certificate = config->cluster.tls_cert_file[0];
    has_key = config->cluster.tls_key_file[0];
    require(draft, !has_certificate || has_key, config->cluster.tls_cert_file,
            "\"tls_cert_file\" needs \"tls_key_file\"");
    require(draft, !has_key || has_certificate, config->cluster.tls_key_file,
            "\"tls_key_file\" needs \"tls_cert_file\"");
}

static void check_open_access(struct draft *draft, const struct address_list *list)
{
    const char *danger =
        draft->config->proxy.anonymous_user[0]
            ? "\"anonymous_user\" would serve them without a password; listen on loopback, or set"
            : "the cluster has no password; set \"password\" in [cluster], or";
    char text[ADDRESS_TEXT_SIZE];
    for (size_t i = 0; i < list->count; i++)
        if (!address_is_local(&list->items[i]))
            draft_error(
                draft, draft_origin(draft, list),
                "%s can be reached from other machines, and %s \"allow_open_access = yes\" in [proxy]",
                address_format(&list->items[i], text), danger);
}

static void check_listeners_differ(struct draft *draft)
{
    const struct config *config = draft->config;
    const struct address_list *lists[] = {&config->proxy.listen, &config->tls.listen,
                                          &config->metrics.listen};
    const struct address *seen[COUNT_OF(lists) * CONFIG_MAX_LISTENERS];
    size_t seen_count = 0;
    char text[ADDRESS_TEXT_SIZE];
    for (size_t i = 0; i < COUNT_OF(lists); i++) {
        for (const struct address *next = lists[i]->items; next < lists[i]->items + lists[i]->count; next++) {
            for (size_t j = 0; j < seen_count; j++)
                if (address_equal(seen[j], next))
                    draft_error(draft, draft_origin(draft, lists[i]),
                                "two listeners have the address %s; give each its own",
                                address_format(next, text));
            seen[seen_count++] = next;
        }
    }
}

void rules_apply(struct draft *draft)
{
    struct config *config = draft->config;
    for (const struct option *option = option_table; option < option_table + option_count; option++)
        if (option->type == OPTION_SECRET)
            settle_password(draft, option);
    /* Someone who asks for TLS alone does not expect a plain port beside it. */
    if (config->tls.listen.count > 0 && draft_origin(draft, &config->proxy.listen).layer == LAYER_DEFAULT)
        config->proxy.listen.count = 0;

    bool has_password = config->cluster.password[0] || config->cluster.password_file[0];
    check_cluster(draft, has_password);
    check_anonymous_user(draft);
    check_tls(draft);
    require(draft, config->proxy.listen.count + config->tls.listen.count > 0, &config->proxy.listen,
            "clients have nowhere to connect; set \"listen\" in [proxy] or in [tls]");
    check_listeners_differ(draft);
    if ((!has_password || config->proxy.anonymous_user[0]) && !config->proxy.allow_open_access) {
        check_open_access(draft, &config->proxy.listen);
        check_open_access(draft, &config->tls.listen);
    }
}
