#include "command/scan.h"

#include "command/session.h"

void scan_fleet_init(struct fleet *fleet)
{
    (void)fleet;
}

void scan_fleet_destroy(struct fleet *fleet)
{
    (void)fleet;
}

struct scan_service *scan_service_new(struct service *service)
{
    (void)service;
    return NULL;
}

void scan_service_free(struct scan_service *scans)
{
    (void)scans;
}

struct scan_totals scan_service_totals(const struct scan_service *scans)
{
    (void)scans;
    return (struct scan_totals){0};
}

void scan_scan(struct request *request, const struct args *args)
{
    (void)args;
    request_fail(request, "ERR '%s' is not supported yet", request->command->name);
}

void scan_keys(struct request *request, const struct args *args)
{
    scan_scan(request, args);
}

void scan_collection(struct request *request, const struct args *args)
{
    scan_scan(request, args);
}

void scan_proxy(struct request *request, const struct args *args)
{
    scan_scan(request, args);
}
