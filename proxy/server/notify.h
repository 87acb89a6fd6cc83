/* Tells systemd how the service is doing, if NOTIFY_SOCKET says that it wants to know. */
#pragma once

void notify_ready(void);
void notify_reloading(void);
void notify_stopping(void);
