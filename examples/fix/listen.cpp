// QuickFIX 1.15 listens on every interface, and has no setting to choose one. A FIX session has
// no password unless the application adds one, so anyone who can reach the port could trade.
//
// The library opens each listening socket through the function below, and the dynamic linker
// prefers a program's own definition. This one binds to $FIX_LISTEN, or else to loopback.

#include <arpa/inet.h>
#include <quickfix/Exceptions.h>
#include <quickfix/Utility.h>

#include <cerrno>
#include <cstdlib>
#include <cstring>
#include <string>

int FIX::socket_createAcceptor(int port, bool reuse) {
  const char* chosen = std::getenv("FIX_LISTEN");
  const std::string host = chosen != nullptr ? chosen : "127.0.0.1";
  sockaddr_in address{};
  address.sin_family = AF_INET;
  address.sin_port = htons(static_cast<uint16_t>(port));
  if (inet_pton(AF_INET, host.c_str(), &address.sin_addr) != 1) {
    throw RuntimeError("FIX_LISTEN is \"" + host + "\"; set it to an IPv4 address of this host");
  }

  const int listener = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
  if (listener < 0 || (reuse && socket_setsockopt(listener, SO_REUSEADDR) != 0) ||
      bind(listener, reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0 || listen(listener, SOMAXCONN) != 0) {
    const std::string cause = std::strerror(errno);
    close(listener);
    throw RuntimeError("listen on " + host + ":" + std::to_string(port) + ": " + cause + "; check FIX_LISTEN and SocketAcceptPort");
  }
  return listener;
}
