//go:build cgo

// The functions of tommy.h. Each hands over to Go, after doing what Go cannot: keep a message for
// each thread, and refuse to enter a runtime whose threads were lost in a fork.

#include <pthread.h>
#include <signal.h>
#include <stdbool.h>
#include <time.h>

#include "_cgo_export.h"

static _Thread_local error_message last_error;
static bool forked;

static void note_fork(void) { forked = true; }

// Go starts its first thread in a constructor, before the program can block a signal, and its threads
// inherit that thread's mask. A SIGTERM meant for sigwait would go to one of them, and end the process.
// So Go starts between these two: one with a priority runs first, and the rest in the order of linking.
static sigset_t loader_mask;

__attribute__((constructor(101))) static void before_go_starts(void) {
	sigset_t all;
	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &loader_mask);
}

__attribute__((constructor)) static void after_go_starts(void) {
	pthread_sigmask(SIG_SETMASK, &loader_mask, NULL);
	pthread_atfork(NULL, NULL, note_fork);
}

#define CALL(function, ...) (forked ? TOMMY_ERR_FORKED : function(&last_error, __VA_ARGS__))

const char *tommy_last_error(void) { return forked ? tommy_strerror(TOMMY_ERR_FORKED) : last_error.text; }

const char *tommy_strerror(int code) {
	switch (code) {
	case TOMMY_OK: return "no error";
	case TOMMY_ERR_INVALID: return "bad argument";
	case TOMMY_ERR_CLOSED: return "the handle is not open";
	case TOMMY_ERR_TIMEOUT: return "the time ran out";
	case TOMMY_ERR_REJECTED: return "the event was rejected";
	case TOMMY_ERR_UNKNOWN_OUTCOME: return "the event may or may not be on the feed";
	case TOMMY_ERR_QUEUE_FULL: return "the queue of outcomes is full";
	case TOMMY_ERR_TOO_LARGE: return "an event is too large for the path";
	case TOMMY_ERR_END: return "the session has ended";
	case TOMMY_ERR_GAP: return "messages are missing";
	case TOMMY_ERR_NEW_SESSION: return "a new session began";
	case TOMMY_ERR_REWOUND: return "the session's numbers are being used again";
	case TOMMY_ERR_NO_INTERFACE: return "the feed's interface is gone";
	case TOMMY_ERR_FORKED: return "libtommy cannot run in a forked child; exec, or dlopen it after the fork";
	case TOMMY_ERR_STOPPED: return "the sequencer has ended this sender";
	case TOMMY_ERR_SILENT: return "the feed is silent";
	case TOMMY_ERR_LOGIN_REJECTED: return "the SoupBinTCP login was rejected";
	case TOMMY_ERR_NO_CLOCK: return "the clock model is unknown";
	default: return "failed";
	}
}

int64_t tommy_now(void) {
	struct timespec now;
	clock_gettime(CLOCK_REALTIME, &now);
	return (int64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

int tommy_sender_open(const tommy_sender_config *config, size_t config_size, int timeout_ms, tommy_sender *sender) {
	return CALL(goSenderOpen, (void *)config, config_size, timeout_ms, sender);
}

int tommy_send(tommy_sender sender, const void *payload, size_t size, int timeout_ms, uint64_t *number) {
	return CALL(goSend, sender.id, false, 0, (void *)payload, size, timeout_ms, number);
}

int tommy_send_at(tommy_sender sender, int64_t time, const void *payload, size_t size, int timeout_ms, uint64_t *number) {
	return CALL(goSend, sender.id, true, time, (void *)payload, size, timeout_ms, number);
}

int tommy_wait(tommy_sender sender, uint64_t number, int timeout_ms, tommy_outcome *outcome) {
	return CALL(goWait, sender.id, number, timeout_ms, outcome);
}

int tommy_next_outcome(tommy_sender sender, int timeout_ms, tommy_outcome *outcome) {
	return CALL(goNextOutcome, sender.id, timeout_ms, outcome);
}

int tommy_flush(tommy_sender sender, int timeout_ms) { return CALL(goFlush, sender.id, timeout_ms); }

int tommy_sender_get_stats(tommy_sender sender, tommy_sender_stats *stats, size_t stats_size) {
	return CALL(goSenderStats, sender.id, stats, stats_size);
}

int tommy_sender_get_clock(tommy_sender sender, tommy_clock *model, size_t model_size) {
	return CALL(goSenderClock, sender.id, model, model_size);
}

int tommy_sender_close(tommy_sender sender) { return CALL(goSenderClose, sender.id); }

int tommy_subscriber_open(const tommy_subscriber_config *config, size_t config_size, tommy_subscriber *subscriber) {
	return CALL(goSubscriberOpen, (void *)config, config_size, subscriber);
}

int tommy_next(tommy_subscriber subscriber, int timeout_ms, const tommy_batch **batch) {
	return CALL(goNext, subscriber.id, timeout_ms, (tommy_batch **)batch);
}

int tommy_subscriber_get_stats(tommy_subscriber subscriber, tommy_subscriber_stats *stats, size_t stats_size) {
	return CALL(goSubscriberStats, subscriber.id, stats, stats_size);
}

int tommy_subscriber_close(tommy_subscriber subscriber) { return CALL(goSubscriberClose, subscriber.id); }

void notify(membership_callback callback, uintptr_t user, const tommy_membership *notice) {
	callback((void *)user, notice); // NOLINT(performance-no-int-to-ptr): see bridge.h
}
