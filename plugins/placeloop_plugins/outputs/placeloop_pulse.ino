// The board's side of placeloop's "serial" output. It times each pulse itself, so a pin goes low
// even if the computer dies. One command a line, at 115200 baud:
//
//   PULSE <pin> <microseconds>   raise a pin (2 to 13) for up to 10 s
//   LOW                          lower every pin
//   PING
//
// The answer is "OK " and the command, or "ERROR".
//
// Do not wire a stimulator to pin 13: the bootloader flashes it whenever the port is opened.

const int FIRST_PIN = 2;
const int LAST_PIN = 13;
const unsigned long LONGEST_US = 10000000UL;

unsigned long startedAt[LAST_PIN + 1];
unsigned long lengthUs[LAST_PIN + 1];  // 0 while the pin is low
char line[32];
unsigned int used = 0;

void lower(int pin) {
  digitalWrite(pin, LOW);
  lengthUs[pin] = 0;
}

bool obey() {
  int pin, end = 0;
  unsigned long length;
  if (sscanf(line, "PULSE %d %lu%n", &pin, &length, &end) == 2 && line[end] == '\0') {
    // A running pulse is never prolonged.
    if (pin < FIRST_PIN || pin > LAST_PIN || length == 0 || length > LONGEST_US || lengthUs[pin]) {
      return false;
    }
    digitalWrite(pin, HIGH);
    startedAt[pin] = micros();
    lengthUs[pin] = length;
    return true;
  }
  if (strcmp(line, "LOW") == 0) {
    for (pin = FIRST_PIN; pin <= LAST_PIN; pin++) lower(pin);
    return true;
  }
  return strcmp(line, "PING") == 0;
}

void setup() {
  for (int pin = FIRST_PIN; pin <= LAST_PIN; pin++) {
    lower(pin);
    pinMode(pin, OUTPUT);
  }
  Serial.begin(115200);
}

void loop() {
  for (int pin = FIRST_PIN; pin <= LAST_PIN; pin++) {
    // Unsigned subtraction stays right when micros() wraps round.
    if (lengthUs[pin] && micros() - startedAt[pin] >= lengthUs[pin]) lower(pin);
  }
  if (!Serial.available()) return;
  char next = Serial.read();
  if (next != '\n') {
    if (next != '\r' && used < sizeof(line)) line[used++] = next;
    return;
  }
  bool fits = used < sizeof(line);
  if (fits) line[used] = '\0';
  used = 0;
  if (fits && obey()) {
    Serial.print("OK ");
    Serial.println(line);
  } else {
    Serial.println("ERROR");
  }
}
