// Just enough Arduino to run a sketch here. Serial is standard input and output, and each change
// of a pin goes to standard error. The clock is simulated, and wraps round during the first pulse.
#include <poll.h>
#include <unistd.h>

#include <cstdio>
#include <cstring>

enum { LOW, HIGH, OUTPUT };
static unsigned long elapsed = 0, origin = 0;
static int levels[14];

unsigned long micros() { return origin + elapsed; }
void pinMode(int, int) {}
void digitalWrite(int pin, int level) {
  if (level == HIGH) origin = -elapsed - 10000;
  if (levels[pin] != level) fprintf(stderr, "%d %d %lu\n", pin, level, elapsed);
  levels[pin] = level;
}

struct {
  void begin(long) {}
  bool available() {
    pollfd input = {0, POLLIN, 0};
    return poll(&input, 1, 1) > 0 && input.revents & POLLIN;
  }
  char read() {
    char next = 0;
    return ::read(0, &next, 1) == 1 ? next : 0;
  }
  void print(const char* text) { dprintf(1, "%s", text); }
  void println(const char* text) { dprintf(1, "%s\r\n", text); }
} Serial;

void setup();
void loop();
int main() {
  setup();
  for (;; elapsed += 500) loop();
}
