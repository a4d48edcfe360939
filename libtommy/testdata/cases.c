/* Uses libtommy as a program would, and is both C99 and C++.
 * Usage: cases CASE SEQUENCER FEED REREQUEST KEY_FOLDER SOUP */
#define _POSIX_C_SOURCE 200809L /* NOLINT: the standard's own name */

#include <pthread.h>
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

#include "check.h"

static const char *sequencer, *feed, *rerequest, *keys, *soup;

static tommy_sender_config sender_config(uint32_t client, uint32_t queue) {
	static char key_file[4096];
	tommy_sender_config config;
	memset(&config, 0, sizeof config);
	(void)snprintf(key_file, sizeof key_file, "%s/%u.key", keys, client);
	config.sequencers = sequencer;
	config.client = client;
	config.key_file = key_file;
	config.outcome_queue = queue;
	return config;
}

static tommy_sender open_sender(uint32_t client, uint32_t queue) {
	tommy_sender_config config = sender_config(client, queue);
	tommy_sender sender;
	OK(tommy_sender_open(&config, sizeof config, PATIENCE_MS, &sender));
	return sender;
}

static tommy_subscriber_config subscriber_config(void) {
	tommy_subscriber_config config;
	memset(&config, 0, sizeof config);
	config.feeds = feed;
	config.rerequest = rerequest;
	config.from = 1;
	return config;
}

/* Tells the Go side of the test to take its next step, and waits until it has. */
static void hand_over(void) {
	CHECK(puts("your turn") >= 0 && fflush(stdout) == 0);
	CHECK(getchar() == '\n');
}

enum { THREADS = 4, EACH = 500, EVENTS = THREADS * EACH };

static tommy_sender shared;
/* Each event's payload is as many bytes as this says, and each byte is the low one of that size. */
static size_t size_of[EVENTS + 1];

static void *send_some(void *first) {
	unsigned char payload[TOMMY_MAX_PAYLOAD];
	for (size_t i = *(size_t *)first; i < EVENTS; i += THREADS) {
		size_t size = i % (TOMMY_MAX_PAYLOAD + 1);
		uint64_t number;
		memset(payload, (int)(size & 0xff), size);
		OK(tommy_send(shared, size > 0 ? payload : NULL, size, PATIENCE_MS, &number));
		CHECK(number >= 1 && number <= EVENTS);
		size_of[number] = size;
		if (i % 101 == 0) {
			OK(tommy_wait(shared, number, PATIENCE_MS, NULL));
		}
	}
	return NULL;
}

static void count_joins(void *user, const tommy_membership *notice) {
	*(int *)user += notice->client == 1 && strcmp(notice->change, "joined") == 0 && notice->message > 0;
}

static void round_trip(void) {
	int64_t began = tommy_now();
	pthread_t threads[THREADS];
	size_t firsts[THREADS];
	shared = open_sender(1, EVENTS);
	for (size_t i = 0; i < THREADS; i++) {
		firsts[i] = i;
		CHECK(pthread_create(&threads[i], NULL, send_some, &firsts[i]) == 0);
	}
	for (uint64_t number = 1; number <= EVENTS; number++) {
		tommy_outcome outcome;
		OK(tommy_next_outcome(shared, PATIENCE_MS, &outcome));
		CHECK(outcome.number == number && outcome.code == TOMMY_OK && outcome.reason == TOMMY_REASON_NONE);
	}
	for (size_t i = 0; i < THREADS; i++) {
		CHECK(pthread_join(threads[i], NULL) == 0);
	}
	OK(tommy_flush(shared, PATIENCE_MS));
	tommy_sender_stats stats;
	OK(tommy_sender_get_stats(shared, &stats, sizeof stats));
	CHECK(stats.last == EVENTS && stats.done == EVENTS && stats.rejected == 0 && stats.state[0] != 0);
	OK(tommy_sender_close(shared));

	int joins = 0;
	tommy_subscriber_config config = subscriber_config();
	config.on_membership = count_joins;
	config.user = &joins;
	tommy_subscriber subscriber;
	OK(tommy_subscriber_open(&config, sizeof config, &subscriber));
	const tommy_batch *batch = NULL;
	tommy_batch middle;
	memset(&middle, 0, sizeof middle);
	for (uint64_t rank = 0, seen = 0; seen < EVENTS; rank++) {
		OK(tommy_next(subscriber, PATIENCE_MS, &batch));
		CHECK(batch->rank == rank && batch->count > 0 && batch->next == batch->first + batch->count);
		for (const tommy_event *e = batch->events; e < batch->events + batch->count; e++) {
			if (e->client != 1) {
				continue;
			}
			CHECK(e->number == ++seen && e->size == size_of[seen]);
			CHECK(e->timestamp > began - 1000000000 && e->corrected > began - 1000000000 && e->arrival < tommy_now() + 1000000000);
			for (size_t i = 0; i < e->size; i++) {
				CHECK(((const unsigned char *)e->payload)[i] == (e->size & 0xff));
			}
		}
		if (seen < EVENTS / 2) {
			middle = *batch;
		}
	}
	tommy_subscriber_stats counts;
	OK(tommy_subscriber_get_stats(subscriber, &counts, sizeof counts));
	CHECK(joins > 0 && counts.requests > 0 && counts.replies > 0 && counts.malformed == 0);
	OK(tommy_subscriber_close(subscriber));

	/* Resume, and poll. */
	config.from = middle.next;
	config.session = middle.session;
	OK(tommy_subscriber_open(&config, sizeof config, &subscriber));
	int code = TOMMY_ERR_TIMEOUT;
	for (int i = 0; i < PATIENCE_MS && code == TOMMY_ERR_TIMEOUT; i++) {
		code = tommy_next(subscriber, 0, &batch);
	}
	CHECK(code == TOMMY_OK && batch->rank == middle.rank + 1);
	OK(tommy_subscriber_close(subscriber));
}

static void outcomes(void) {
	/* The key comes from memory. */
	tommy_sender_config config = sender_config(2, 2);
	char key[128];
	FILE *file = fopen(config.key_file, "r");
	CHECK(file != NULL);
	config.key_size = fread(key, 1, sizeof key, file);
	CHECK(fclose(file) == 0);
	config.key = key;
	config.key_file = NULL;
	tommy_sender sender;
	OK(tommy_sender_open(&config, sizeof config, PATIENCE_MS, &sender));

	tommy_outcome outcome;
	uint64_t number;
	FAILS(tommy_next_outcome(sender, 0, &outcome), TOMMY_ERR_TIMEOUT, "no outcome");
	FAILS(tommy_next_outcome(sender, 5, &outcome), TOMMY_ERR_TIMEOUT, "no outcome");
	for (int i = 0; i < 3; i++) { /* a send that fails keeps no place in the queue */
		FAILS(tommy_send_at(sender, INT64_MAX, "a", 1, 0, NULL), TOMMY_ERR_INVALID, "not a recent time");
	}
	OK(tommy_send_at(sender, tommy_now(), "a", 1, PATIENCE_MS, NULL));
	OK(tommy_wait(sender, 1, TOMMY_FOREVER, NULL));
	hand_over(); /* suspends the client */
	OK(tommy_send(sender, "b", 1, PATIENCE_MS, &number));
	FAILS(tommy_send(sender, "c", 1, TOMMY_FOREVER, NULL), TOMMY_ERR_QUEUE_FULL, "outcome_queue");
	FAILS(tommy_wait(sender, number, PATIENCE_MS, &outcome), TOMMY_ERR_REJECTED, "suspended");
	CHECK(outcome.number == 2 && outcome.code == TOMMY_ERR_REJECTED && outcome.reason == TOMMY_REASON_SUSPENDED);
	FAILS(tommy_flush(sender, PATIENCE_MS), TOMMY_ERR_REJECTED, "event 2");
	FAILS(tommy_wait(sender, 3, 0, NULL), TOMMY_ERR_UNKNOWN_OUTCOME, "no event has the number 3");

	/* The queue outlives the sender. */
	OK(tommy_sender_close(sender));
	FAILS(tommy_send(sender, "c", 1, 0, NULL), TOMMY_ERR_CLOSED, "closed");
	OK(tommy_next_outcome(sender, 0, &outcome));
	CHECK(outcome.number == 1 && outcome.code == TOMMY_OK);
	OK(tommy_next_outcome(sender, 0, &outcome));
	CHECK(outcome.number == 2 && outcome.code == TOMMY_ERR_REJECTED && outcome.reason == TOMMY_REASON_SUSPENDED);
	FAILS(tommy_next_outcome(sender, TOMMY_FOREVER, &outcome), TOMMY_ERR_CLOSED, "closed");
}

static void *fail_elsewhere(void *unused) {
	CHECK(tommy_last_error()[0] == 0);
	FAILS(tommy_subscriber_open(NULL, 0, NULL), TOMMY_ERR_INVALID, "subscriber is null");
	return unused;
}

static void bad_arguments(void) {
	const tommy_sender_config good = sender_config(3, 0);
	tommy_sender_config config = good;
	tommy_sender sender = {0};
	FAILS(tommy_send(sender, "a", 1, 0, NULL), TOMMY_ERR_CLOSED, "never open");
	FAILS(tommy_sender_open(NULL, sizeof config, 0, &sender), TOMMY_ERR_INVALID, "config is null");
	FAILS(tommy_sender_open(&config, sizeof config, 0, NULL), TOMMY_ERR_INVALID, "sender is null");
	FAILS(tommy_sender_open(&config, sizeof(void *), 0, &sender), TOMMY_ERR_INVALID, "sizeof *config");
	FAILS(tommy_sender_open(&config, SIZE_MAX, 0, &sender), TOMMY_ERR_INVALID, "sizeof *config");
#define REFUSES(member, value, text)                                                                                     \
	config = good;                                                                                                       \
	config.member = value;                                                                                               \
	FAILS(tommy_sender_open(&config, sizeof config, 0, &sender), TOMMY_ERR_INVALID, text)
	REFUSES(client, 0, "client id 0");
	REFUSES(client, 65536 + 3, "client id 65539");
	REFUSES(probe_port, 65536, "probe_port");
	REFUSES(dscp, 64, "dscp 64");
	REFUSES(ptp_domain, 256, "ptp_domain");
	REFUSES(outcome_queue, UINT32_MAX, "outcome_queue");
	REFUSES(key_size, 32, "key_size");
	REFUSES(key_file, "no-such.key", "no-such.key");
	REFUSES(sequencers, "127.0.0.1:1,", "empty item");
	REFUSES(stamp_lag_ns, -1, "negative");

	pthread_t thread; /* each thread has its own message */
	CHECK(pthread_create(&thread, NULL, fail_elsewhere, NULL) == 0 && pthread_join(thread, NULL) == 0);
	CHECK(strstr(tommy_last_error(), "negative") != NULL);

	/* The structs of a later tommy.h. */
	struct {
		tommy_sender_config config;
		uint64_t added;
	} later = {good, 1};
	FAILS(tommy_sender_open(&later.config, sizeof later, PATIENCE_MS, &sender), TOMMY_ERR_INVALID, "upgrade");
	later.added = 0;
	OK(tommy_sender_open(&later.config, sizeof later, PATIENCE_MS, &sender));
	struct {
		tommy_sender_stats stats;
		uint64_t added;
	} more;
	more.added = 1;
	OK(tommy_sender_get_stats(sender, &more.stats, sizeof more));
	CHECK(more.added == 0 && more.stats.last == 0);

	tommy_outcome outcome;
	FAILS(tommy_send(sender, NULL, 1, 0, NULL), TOMMY_ERR_INVALID, "payload is null");
	FAILS(tommy_send(sender, "a", TOMMY_MAX_PAYLOAD + 1, 0, NULL), TOMMY_ERR_INVALID, "over the limit");
	FAILS(tommy_send(sender, "a", SIZE_MAX, 0, NULL), TOMMY_ERR_INVALID, "over the limit");
	FAILS(tommy_send_at(sender, tommy_now() / 1000, "a", 1, 0, NULL), TOMMY_ERR_INVALID, "nanoseconds");
	FAILS(tommy_next_outcome(sender, 0, NULL), TOMMY_ERR_INVALID, "outcome is null");
	FAILS(tommy_next_outcome(sender, 0, &outcome), TOMMY_ERR_INVALID, "outcome_queue");
	FAILS(tommy_sender_get_stats(sender, NULL, sizeof more.stats), TOMMY_ERR_INVALID, "stats is null");
	FAILS(tommy_sender_get_stats(sender, &more.stats, 8), TOMMY_ERR_INVALID, "sizeof *stats");

	const tommy_batch *batch;
	tommy_subscriber subscriber = {sender.id};
	FAILS(tommy_next(subscriber, 0, &batch), TOMMY_ERR_CLOSED, "never open");
	tommy_subscriber_config wanted = subscriber_config();
	wanted.gap_timeout_ms = INT64_MAX;
	FAILS(tommy_subscriber_open(&wanted, sizeof wanted, &subscriber), TOMMY_ERR_INVALID, "gap_timeout_ms");
	wanted = subscriber_config();
	wanted.feeds = "127.0.0.1";
	FAILS(tommy_subscriber_open(&wanted, sizeof wanted, &subscriber), TOMMY_ERR_FAILED, "127.0.0.1");
	CHECK(subscriber.id == 0);

	/* A newer login replaces this one. */
	tommy_sender newer = open_sender(3, 0);
	uint64_t number;
	int code;
	while ((code = tommy_send(sender, "a", 1, PATIENCE_MS, &number)) == TOMMY_OK) {
		CHECK(tommy_wait(sender, number, PATIENCE_MS, NULL) != TOMMY_ERR_TIMEOUT);
	}
	CHECK(code == TOMMY_ERR_STOPPED);
	(void)tommy_sender_close(sender);
	FAILS(tommy_sender_close(sender), TOMMY_ERR_CLOSED, "closed");
	FAILS(tommy_flush(sender, 0), TOMMY_ERR_CLOSED, "closed");
	OK(tommy_sender_close(newer));
	for (code = TOMMY_ERR_INVALID; code <= TOMMY_ERR_LOGIN_REJECTED; code++) {
		CHECK(strcmp(tommy_strerror(code), tommy_strerror(TOMMY_ERR_FAILED)) != 0);
	}
}

static void *close_subscriber(void *subscriber) {
	OK(tommy_subscriber_close(*(tommy_subscriber *)subscriber));
	return NULL;
}

static void reenter(void *subscriber, const tommy_membership *notice) {
	const tommy_batch *batch;
	(void)notice;
	FAILS(tommy_next(*(tommy_subscriber *)subscriber, 0, &batch), TOMMY_ERR_INVALID, "already running");
	close_subscriber(subscriber);
}

static void closing(void) {
	tommy_sender sender = open_sender(4, 0);
	OK(tommy_send(sender, "a", 1, PATIENCE_MS, NULL));
	OK(tommy_sender_close(sender));

	/* Another thread closes while this one holds a batch. */
	tommy_subscriber_config config = subscriber_config();
	tommy_subscriber subscriber;
	const tommy_batch *batch;
	pthread_t thread;
	OK(tommy_subscriber_open(&config, sizeof config, &subscriber));
	FAILS(tommy_next(subscriber, 0, NULL), TOMMY_ERR_INVALID, "batch is null");
	OK(tommy_next(subscriber, PATIENCE_MS, &batch));
	const tommy_batch before = *batch;
	CHECK(pthread_create(&thread, NULL, close_subscriber, &subscriber) == 0 && pthread_join(thread, NULL) == 0);
	CHECK(batch->rank == before.rank && batch->events == before.events && batch->count == before.count);
	FAILS(tommy_next(subscriber, 0, &batch), TOMMY_ERR_CLOSED, "closed");
	CHECK(batch == NULL);
	FAILS(tommy_subscriber_close(subscriber), TOMMY_ERR_CLOSED, "closed");

	/* The callback closes. */
	config.on_membership = reenter;
	config.user = &subscriber;
	OK(tommy_subscriber_open(&config, sizeof config, &subscriber));
	FAILS(tommy_next(subscriber, TOMMY_FOREVER, &batch), TOMMY_ERR_CLOSED, "closed");
}

static void over_tcp(void) {
	tommy_sender sender = open_sender(4, 0);
	OK(tommy_send(sender, "a", 1, PATIENCE_MS, NULL));
	OK(tommy_sender_close(sender));

	tommy_subscriber_config config;
	memset(&config, 0, sizeof config);
	config.from = 1;
	config.soup = soup;
	config.soup_username = "engine";
	config.soup_password = "wrong";
	tommy_subscriber subscriber;
	FAILS(tommy_subscriber_open(&config, sizeof config, &subscriber), TOMMY_ERR_LOGIN_REJECTED, "rejected");
	config.soup_password = "secret";
	OK(tommy_subscriber_open(&config, sizeof config, &subscriber));
	const tommy_batch *batch;
	OK(tommy_next(subscriber, PATIENCE_MS, &batch));
	tommy_subscriber_stats stats;
	OK(tommy_subscriber_get_stats(subscriber, &stats, sizeof stats));
	CHECK(batch->rank == 0 && stats.streamed > 0 && stats.packets == 0);
	OK(tommy_subscriber_close(subscriber));
}

static void holding(void) {
	const int64_t millisecond = 1000000;
	tommy_subscriber_config config = subscriber_config();
	tommy_subscriber subscriber;
	config.hold_ns = 1000 * millisecond;
	FAILS(tommy_subscriber_open(&config, sizeof config, &subscriber), TOMMY_ERR_FAILED, "give a sender");
	config.clock.id = UINT64_MAX;
	FAILS(tommy_subscriber_open(&config, sizeof config, &subscriber), TOMMY_ERR_INVALID, "not an open sender");
	config.clock = open_sender(7, 0);
	OK(tommy_subscriber_open(&config, sizeof config, &subscriber));

	tommy_clock model;
	FAILS(tommy_sender_get_clock(config.clock, &model, 8), TOMMY_ERR_INVALID, "model_size");
	OK(tommy_sender_get_clock(config.clock, &model, sizeof model));
	CHECK(llabs(model.offset_ns) < 50 * millisecond && model.uncertainty_ns > 0); /* both ends share a clock */

	OK(tommy_send(config.clock, "a", 1, PATIENCE_MS, NULL));
	const tommy_batch *batch;
	uint64_t missed = 0;
	do { /* the earlier cases' batches come first */
		OK(tommy_next(subscriber, PATIENCE_MS, &batch));
		missed += !batch->held;
	} while (batch->events[0].client != 7);
	CHECK(batch->held && batch->due >= batch->events[0].corrected + config.hold_ns && tommy_now() > batch->due - 50 * millisecond);
	tommy_subscriber_stats stats;
	OK(tommy_subscriber_get_stats(subscriber, &stats, sizeof stats));
	CHECK(stats.late + stats.no_clock == missed);
	OK(tommy_subscriber_close(subscriber));
	OK(tommy_sender_close(config.clock));
}

static void fork_and_signal(void) {
	tommy_sender sender = open_sender(5, 0);
	pid_t child = fork();
	if (child == 0) {
		FAILS(tommy_send(sender, "a", 1, 0, NULL), TOMMY_ERR_FORKED, "forked");
		_Exit(0);
	}
	int status;
	CHECK(child > 0 && waitpid(child, &status, 0) == child && status == 0);

	/* The library left this thread's mask alone, and no thread of its own takes the signal. */
	sigset_t term, before;
	CHECK(sigemptyset(&term) == 0 && sigaddset(&term, SIGTERM) == 0 && pthread_sigmask(SIG_BLOCK, &term, &before) == 0);
	CHECK(!sigismember(&before, SIGTERM) && kill(getpid(), SIGTERM) == 0);
	OK(tommy_send(sender, "a", 1, PATIENCE_MS, NULL));
	OK(tommy_sender_close(sender));
	CHECK(sigwait(&term, &status) == 0 && status == SIGTERM);
}

static void dead_sequencer(void) {
	tommy_sender sender = open_sender(6, 1);
	tommy_subscriber_config config = subscriber_config();
	config.from = 0;
	config.silence_timeout_ms = 300;
	tommy_subscriber subscriber;
	OK(tommy_subscriber_open(&config, sizeof config, &subscriber));
	const tommy_batch *batch;
	tommy_subscriber_stats stats;
	do {
		CHECK(tommy_next(subscriber, 20, &batch) != TOMMY_OK);
		OK(tommy_subscriber_get_stats(subscriber, &stats, sizeof stats));
	} while (stats.last_heard == 0);
	hand_over(); /* kills the sequencer */
	OK(tommy_send(sender, "a", 1, 0, NULL));
	FAILS(tommy_wait(sender, 1, 10, NULL), TOMMY_ERR_TIMEOUT, "not acknowledged");
	FAILS(tommy_next(subscriber, TOMMY_FOREVER, &batch), TOMMY_ERR_SILENT, "silent");
	OK(tommy_subscriber_close(subscriber));
	tommy_clock model;
	while (tommy_sender_get_clock(sender, &model, sizeof model) == TOMMY_OK) {
		FAILS(tommy_wait(sender, 1, 50, NULL), TOMMY_ERR_TIMEOUT, "");
	}
	FAILS(tommy_sender_get_clock(sender, &model, sizeof model), TOMMY_ERR_NO_CLOCK, "no current model");
	FAILS(tommy_sender_close(sender), TOMMY_ERR_UNKNOWN_OUTCOME, "may or may not");
	tommy_outcome outcome;
	OK(tommy_next_outcome(sender, 0, &outcome));
	CHECK(outcome.number == 1 && outcome.code == TOMMY_ERR_UNKNOWN_OUTCOME);
}

int main(int argc, char **argv) {
	CHECK(argc == 7);
	sequencer = argv[2];
	feed = argv[3];
	rerequest = argv[4];
	keys = argv[5];
	soup = argv[6];
	alarm(120); /* ends a case that hangs */
#define CASE(name)                                                                                                       \
	if (strcmp(argv[1], #name) == 0) {                                                                                   \
		name();                                                                                                          \
		return 0;                                                                                                        \
	}
	CASE(round_trip)
	CASE(outcomes)
	CASE(bad_arguments)
	CASE(closing)
	CASE(over_tcp)
	CASE(holding)
	CASE(fork_and_signal)
	CASE(dead_sequencer)
	return 2;
}
