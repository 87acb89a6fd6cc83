#include "config/arguments.h"
#include "config/options.h"
#include "doctor/doctor.h"
#include "server/server.h"

#include <stdio.h>
#include <stdlib.h>

enum {
    EXIT_USAGE = 2
};

static bool act(const struct arguments *arguments, struct buffer *out, struct buffer *errors)
{
    if (arguments->action == ACTION_HELP) {
        arguments_help(out);
        return true;
    }
    if (arguments->action == ACTION_VERSION) {
        buffer_printf(out, "respan " RESPAN_VERSION "\n");
        return true;
    }
    struct settings *settings = settings_load(&arguments->source, NULL, NULL, errors);
    if (!settings)
        return false;
    if (arguments->action == ACTION_RUN)
        return server_run(settings, &arguments->source, arguments->takeover, errors);
    bool sound = true;
    if (arguments->action == ACTION_DOCTOR)
        sound = doctor_run(&settings->config, settings->node_tls, out);
    else
        config_print(&settings->config, out);
    settings_free(settings);
    return sound;
}

static bool print(struct buffer *text, FILE *file)
{
    bool printed =
        fwrite(buffer_bytes(text).data, 1, text->length, file) == text->length && fflush(file) == 0;
    buffer_free(text);
    return printed;
}

int main(int argc, char **argv)
{
    struct arguments arguments;
    struct buffer out = {0};
    struct buffer errors = {0};
    int status = EXIT_USAGE;
    if (arguments_parse(argc, argv, &arguments, &errors))
        status = act(&arguments, &out, &errors) ? EXIT_SUCCESS : EXIT_FAILURE;
    print(&errors, stderr);
    return print(&out, stdout) ? status : EXIT_FAILURE;
}
