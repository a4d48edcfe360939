// A customer's end, to try the gateway with: QuickFIX's own initiator, which knows nothing of Tommy.
// It sends each line of its input, such as 35=D|11=a|55=ACME, as a message, and prints the replies in that form.

#include <quickfix/Application.h>
#include <quickfix/FileStore.h>
#include <quickfix/Session.h>
#include <quickfix/SocketInitiator.h>

#include <algorithm>
#include <iostream>
#include <sstream>
#include <string>

namespace {

void print(const FIX::Message& message) {
  std::string text = message.toString();
  std::replace(text.begin(), text.end(), '\x01', '|');
  std::cout << text << std::endl;
}

FIX::Message parse(const std::string& line) {
  FIX::Message message;
  std::istringstream fields(line);
  for (std::string tag, value; std::getline(fields, tag, '=') && std::getline(fields, value, '|');) {
    const int number = FIX::IntConvertor::convert(tag);
    FIX::FieldMap& body = message;
    (FIX::Message::isHeaderField(number) ? message.getHeader() : body).setField(number, value);
  }
  message.setField(FIX::TransactTime());
  return message;
}

class Customer : public FIX::NullApplication {
  void onLogon(const FIX::SessionID& /*session*/) override { std::cerr << "logged on\n"; }
  void onLogout(const FIX::SessionID& /*session*/) override { std::cerr << "logged out\n"; }
  void fromApp(const FIX::Message& message, const FIX::SessionID& /*session*/) noexcept override { print(message); }
  void fromAdmin(const FIX::Message& message, const FIX::SessionID& /*session*/) noexcept override {
    if (message.getHeader().getField(FIX::FIELD::MsgType) == FIX::MsgType_Reject) {
      print(message);
    }
  }
};

}  // namespace

int main(int argc, char** argv) try {
  if (argc != 2) {
    std::cerr << "usage: initiator SETTINGS\n";
    return 2;
  }
  const FIX::SessionSettings settings(argv[1]);
  FIX::FileStoreFactory store(settings);
  Customer customer;
  FIX::SocketInitiator initiator(customer, store, settings);
  initiator.start();
  for (std::string line; std::getline(std::cin, line);) {
    try {
      FIX::Message message = parse(line);
      FIX::Session::sendToTarget(message, *initiator.getSessions().begin());
    } catch (const FIX::Exception& error) {
      std::cerr << "not sent: " << error.what() << "; write fields as TAG=VALUE|TAG=VALUE\n";
    }
  }
  initiator.stop();
} catch (const std::exception& error) {
  std::cerr << "initiator: " << error.what() << '\n';
  return 1;
}
