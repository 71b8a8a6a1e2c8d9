// Lets the operators that exchange rows reach the MD code's Exchange.
#pragma once

#include "engine/torchmlip.h"

namespace torchmlip {

// While it lives, the operators `halo` and `all_reduce` on this thread go through `exchange`.
// Outside any scope both are the identity.
class ExchangeScope {
 public:
  explicit ExchangeScope(Exchange* exchange);
  ~ExchangeScope();
  ExchangeScope(const ExchangeScope&) = delete;
  ExchangeScope& operator=(const ExchangeScope&) = delete;

 private:
  Exchange* outer_;
};

// That of the innermost scope on this thread, or null.
Exchange* current_exchange();

}  // namespace torchmlip
