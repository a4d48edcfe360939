// What tommy.c and the Go code share. It is not installed.
#ifndef BRIDGE_H
#define BRIDGE_H

#include "tommy.h"

// The cause of one thread's last error.
typedef struct error_message {
	char text[1024];
} error_message;

typedef void (*membership_callback)(void *user, const tommy_membership *notice);

// Go cannot call a function pointer. It holds user as an integer, since that need not be an address.
void notify(membership_callback callback, uintptr_t user, const tommy_membership *notice);

#endif
