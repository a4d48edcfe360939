// A FIX 4.4 gateway. It stamps each NewOrderSingle on receipt, sends it to a Tommy sequencer, and
// answers with an ExecutionReport once the outcome is known.
//
// QuickFIX's thread takes orders and never waits for the sequencer. The main thread reports outcomes.

#include <quickfix/Application.h>
#include <quickfix/FileStore.h>
#include <quickfix/Session.h>
#include <quickfix/SocketAcceptor.h>
#include <quickfix/Values.h>
#include <tommy.h>

#include <atomic>
#include <csignal>
#include <iostream>
#include <map>
#include <mutex>
#include <stdexcept>
#include <string>

namespace {

constexpr uint32_t kMaxPending = 65536;   // orders without an outcome; more are rejected
constexpr int64_t kStampLagNs = 100'000;  // allowed between an order's stamp and its send
constexpr int kLoginMs = 10'000;
constexpr int kPollMs = 100;

std::atomic<bool> stopping{false};

// Order is what a report must repeat.
struct Order {
  FIX::SessionID session;
  FIX::ClOrdID id;
  FIX::Symbol symbol;
  FIX::Side side;
  FIX::OrderQty quantity;
};

// A missing or malformed field throws, and QuickFIX answers with a reject that names it.
Order readOrder(const FIX::Message& message, const FIX::SessionID& session) {
  Order order{session, {}, {}, {}, {}};
  message.getField(order.id);
  message.getField(order.symbol);
  message.getField(order.side);
  message.getField(order.quantity);
  if (order.quantity.getValue() <= 0) {
    throw FIX::IncorrectTagValue(FIX::FIELD::OrderQty);
  }
  return order;
}

bool maybeSentBefore(const FIX::Message& message) {
  const auto flagged = [&header = message.getHeader()](int tag) { return header.isSetField(tag) && header.getField(tag) == "Y"; };
  return flagged(FIX::FIELD::PossDupFlag) || flagged(FIX::FIELD::PossResend);
}

const char* reasonName(int reason) {
  switch (reason) {
    case TOMMY_REASON_LATE: return "late";
    case TOMMY_REASON_FUTURE: return "future";
    case TOMMY_REASON_BACKWARDS: return "backwards";
    case TOMMY_REASON_RATE: return "rate";
    case TOMMY_REASON_SUSPENDED: return "suspended";
    default: return "other";
  }
}

class Gateway : public FIX::NullApplication {
 public:
  explicit Gateway(const FIX::Dictionary& settings) : client_(static_cast<uint32_t>(settings.getInt("TommyClient"))) {
    const std::string sequencers = settings.getString("TommySequencers");
    const std::string keyFile = settings.has("TommyKeyFile") ? settings.getString("TommyKeyFile") : "";
    tommy_sender_config config{};
    config.sequencers = sequencers.c_str();
    config.client = client_;
    config.key_file = keyFile.c_str();
    config.outcome_queue = kMaxPending;
    config.stamp_lag_ns = kStampLagNs;
    if (tommy_sender_open(&config, sizeof config, kLoginMs, &sender_) != TOMMY_OK) {
      throw std::runtime_error(tommy_last_error());
    }
  }

  // Closing twice is harmless. The logout spares the other gateways a wait for this one.
  ~Gateway() override { tommy_sender_close(sender_); }

  // Returns after a signal, once every order has had its report.
  void reportOutcomes() {
    for (bool open = true;;) {
      // Closing gives each pending order an outcome, if only "unknown", and refuses new ones.
      if (open && stopping) {
        open = false;
        if (tommy_sender_close(sender_) != TOMMY_OK) {
          std::cerr << "gateway: " << tommy_last_error() << '\n';
        }
      }
      tommy_outcome outcome{};
      switch (tommy_next_outcome(sender_, kPollMs, &outcome)) {
        case TOMMY_OK: onOutcome(outcome); break;
        case TOMMY_ERR_TIMEOUT: break;
        case TOMMY_ERR_CLOSED: return;
        default: throw std::runtime_error(tommy_last_error());
      }
    }
  }

 private:
  void fromApp(const FIX::Message& message, const FIX::SessionID& session)
      throw(FIX::FieldNotFound, FIX::IncorrectDataFormat, FIX::IncorrectTagValue, FIX::UnsupportedMessageType) override {
    const int64_t received = tommy_now();  // first, so that no work below costs the order its place
    if (message.getHeader().getField(FIX::FIELD::MsgType) != FIX::MsgType_NewOrderSingle) {
      throw FIX::UnsupportedMessageType();
    }
    const Order order = readOrder(message, session);
    if (maybeSentBefore(message)) {
      // The first copy may be on the feed. To send could double the order, and to reject could be untrue.
      reportUnknown(order, "a possible duplicate is not sent again");
    } else if (!send(order, received, message.toString())) {
      report(order, FIX::OrdStatus_REJECTED, std::string("not sent: ") + tommy_last_error());
    }
  }

  bool send(const Order& order, int64_t received, const std::string& payload) {
    // The lock spans the send, because the outcome can arrive before the call returns.
    const std::lock_guard<std::mutex> lock(mutex_);
    uint64_t number = 0;
    if (tommy_send_at(sender_, received, payload.data(), payload.size(), 0, &number) != TOMMY_OK) {
      return false;
    }
    pending_.emplace(number, order);
    return true;
  }

  void onOutcome(const tommy_outcome& outcome) {
    std::unique_lock<std::mutex> lock(mutex_);
    const Order order = pending_.at(outcome.number);
    pending_.erase(outcome.number);
    lock.unlock();

    if (outcome.code == TOMMY_OK) {
      report(order, FIX::OrdStatus_NEW, "", outcome.number);
    } else if (outcome.code == TOMMY_ERR_REJECTED) {
      report(order, FIX::OrdStatus_REJECTED, std::string("rejected by the sequencer: ") + reasonName(outcome.reason));
    } else {
      reportUnknown(order, "the sequencer did not answer");
    }
  }

  // FIX has no status for "unknown". Pending New is the one that neither confirms nor denies.
  void reportUnknown(const Order& order, const std::string& cause) {
    report(order, FIX::OrdStatus_PENDING_NEW, "outcome unknown: " + cause + "; check before you order again");
  }

  // Only an order on the feed has an OrderID: a later run may use the number of one that never got there.
  void report(const Order& order, char status, const std::string& text, uint64_t number = 0) {
    const std::string client = std::to_string(client_) + "-";
    FIX::Message message;
    message.getHeader().setField(FIX::MsgType(FIX::MsgType_ExecutionReport));
    message.setField(FIX::OrderID(number != 0 ? client + std::to_string(number) : "NONE"));
    message.setField(FIX::ExecID(client + std::to_string(nextReport_++)));
    message.setField(FIX::ExecType(status));  // the two fields share these three codes
    message.setField(FIX::OrdStatus(status));
    message.setField(order.id);
    message.setField(order.symbol);
    message.setField(order.side);
    message.setField(order.quantity);
    message.setField(FIX::LeavesQty(status == FIX::OrdStatus_REJECTED ? 0 : order.quantity.getValue()));
    message.setField(FIX::CumQty(0));
    message.setField(FIX::AvgPx(0));
    if (!text.empty()) {
      message.setField(FIX::Text(text));
      std::cerr << "gateway: an order from " + order.session.getTargetCompID().getString() + ": " + text + "\n";
    }
    // QuickFIX stores the report, so a customer who is away gets it after the next logon.
    FIX::Session::sendToTarget(message, order.session);
  }

  const uint32_t client_;
  tommy_sender sender_{};
  std::atomic<int64_t> nextReport_{tommy_now()};  // starts from the time, so that no restart repeats an ExecID
  std::mutex mutex_;
  std::map<uint64_t, Order> pending_;  // by event number
};

// A handler may run while its thread is inside libtommy, on a small stack, so it needs SA_ONSTACK.
void stopOnSignal() {
  struct sigaction action {};
  action.sa_handler = [](int /*signal*/) { stopping = true; };
  action.sa_flags = SA_ONSTACK | SA_RESTART;
  sigaction(SIGINT, &action, nullptr);
  sigaction(SIGTERM, &action, nullptr);
}

}  // namespace

int main(int argc, char** argv) try {
  if (argc != 2) {
    std::cerr << "usage: gateway SETTINGS\n";
    return 2;
  }
  const FIX::SessionSettings settings(argv[1]);
  FIX::FileStoreFactory store(settings);
  Gateway gateway(settings.get());
  FIX::SocketAcceptor acceptor(gateway, store, settings);
  stopOnSignal();
  acceptor.start();
  std::cerr << "gateway: ready\n";
  try {
    gateway.reportOutcomes();
  } catch (...) {
    acceptor.stop();  // its thread must not outlive the gateway
    throw;
  }
  acceptor.stop();
} catch (const std::exception& error) {
  std::cerr << "gateway: " << error.what() << '\n';
  return 1;
}
