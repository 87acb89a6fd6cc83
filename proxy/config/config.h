/* The settings. A plain value with no pointers, so each thread keeps a copy of its own. */
#pragma once

#include "base/log.h"
#include "net/address_map.h"

enum {
    CONFIG_MAX_LISTENERS = 16,
    CONFIG_MAX_SEEDS = 128,
    CONFIG_MAX_WORKERS = 256,
    CONFIG_TEXT_SIZE = 4096,
};

enum cross_slot_transactions {
    CROSS_SLOT_REFUSE,
    CROSS_SLOT_SPLIT
};

enum cross_slot_commands {
    CROSS_SLOT_COMMANDS_REFUSE,
    CROSS_SLOT_COMMANDS_COPY
};

enum client_certificates {
    CLIENT_CERTIFICATES_NO,
    CLIENT_CERTIFICATES_OPTIONAL,
    CLIENT_CERTIFICATES_REQUIRED
};

struct address_list {
    size_t count;
    struct address items[CONFIG_MAX_SEEDS];
};

/* An empty text or list means "not set". */
struct config {
    struct {
        struct address_list listen;
        size_t workers; /* `auto` is already resolved */
        size_t max_clients;
        size_t unix_socket_mode;
        int64_t idle_timeout_us;  /* 0: never */
        int64_t tcp_keepalive_us; /* 0: off */
        int64_t drain_timeout_us;
        int64_t batch_wait_us; /* 0: off */
        int64_t busy_poll_us;  /* 0: off */
        bool allow_open_access;
        char anonymous_user[CONFIG_TEXT_SIZE];
        char anonymous_password[CONFIG_TEXT_SIZE]; /* holds the content of its file, if that is set */
        char anonymous_password_file[CONFIG_TEXT_SIZE];
        enum cross_slot_transactions cross_slot_transactions;
        enum cross_slot_commands cross_slot_commands;
    } proxy;
    struct {
        struct address_list seeds;
        struct address_map address_map;
        char user[CONFIG_TEXT_SIZE];
        char password[CONFIG_TEXT_SIZE]; /* holds the content of password_file, if that is set */
        char password_file[CONFIG_TEXT_SIZE];
        int64_t timeout_us;
        int64_t refresh_interval_us;
        int64_t sign_in_check_us; /* 0: never */
        bool replica_reads;
        bool tls;
        bool tls_verify;
        char tls_ca_file[CONFIG_TEXT_SIZE];
        char tls_cert_file[CONFIG_TEXT_SIZE];
        char tls_key_file[CONFIG_TEXT_SIZE];
        char tls_server_name[CONFIG_TEXT_SIZE];
    } cluster;
    struct {
        struct address_list listen;
        char cert_file[CONFIG_TEXT_SIZE];
        char key_file[CONFIG_TEXT_SIZE];
        char ca_file[CONFIG_TEXT_SIZE];
        enum client_certificates client_certificates;
    } tls;
    struct {
        size_t bulk_length;
        size_t arguments;
        size_t inline_length;
        size_t reply_nesting;
        size_t input_buffer;
        size_t output_buffer;
        size_t subscriber_output;
        size_t subscriptions;
        size_t transaction_size;
        size_t copy_size;
        size_t pipeline_depth;
        size_t private_links;
        size_t users;
        size_t unauthenticated_bulk_length;
        size_t unauthenticated_arguments;
        size_t script_cache;
        size_t total_buffer_memory;
    } limits;
    struct {
        size_t max_node_count;
        int64_t call_time_us;
        size_t node_share;
        int64_t keys_timeout_us;
        size_t read_ahead_memory;
        size_t small_slot_keys;
    } scan;
    struct {
        struct address_list listen;
    } metrics;
    struct {
        enum log_level level;
        enum log_format format;
    } log;
};
