/* The C side of BenchmarkSend. For each line "BURSTS SENDS" that it reads, it sends so many bursts,
 * flushes after each, and prints the nanoseconds that each burst's sends took. Usage: bench SEQUENCER KEY_FILE */
#include "check.h"

int main(int argc, char **argv) {
	CHECK(argc == 3);
	tommy_sender_config config = {.sequencers = argv[1], .client = 2, .key_file = argv[2]};
	tommy_sender sender;
	OK(tommy_sender_open(&config, sizeof config, PATIENCE_MS, &sender));
	static int64_t took[1000];
	char line[64];
	char payload[64] = {0};
	while (fgets(line, sizeof line, stdin) != NULL) {
		char *rest;
		long bursts = strtol(line, &rest, 10);
		long sends = strtol(rest, NULL, 10);
		CHECK(bursts <= (long)(sizeof took / sizeof *took));
		for (long burst = 0; burst < bursts; burst++) {
			int64_t began = tommy_now();
			for (long i = 0; i < sends; i++) {
				OK(tommy_send(sender, payload, sizeof payload, PATIENCE_MS, NULL));
			}
			took[burst] = tommy_now() - began;
			OK(tommy_flush(sender, PATIENCE_MS));
		}
		for (long burst = 0; burst < bursts; burst++) {
			printf("%lld\n", (long long)took[burst]);
		}
		CHECK(fflush(stdout) == 0);
	}
	return tommy_sender_close(sender);
}
