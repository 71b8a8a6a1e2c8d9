// What an engine supplies so that a model can run on many ranks. No torch in this header.
#pragma once

#include <cstdint>
#include <vector>

namespace torchmlip {

// Rows of features, one for each atom: the owned atoms first, then the ghosts.
struct Rows {
  void* data;
  int64_t width;   // numbers in a row
  int64_t stride;  // numbers from one row to the next
  bool is_double;
  bool is_packed = false;  // of the owned atoms, only those of Exchange::border() have a row
};

// Every rank makes the same calls in the same order, also a rank without atoms.
class Exchange {
 public:
  virtual ~Exchange() = default;
  // The owned atoms that have a ghost anywhere, in the order of packed rows.
  virtual std::vector<int64_t> border() = 0;
  // Overwrites each ghost's row with its owner's.
  virtual void fill_ghosts(const Rows& rows) = 0;
  // Adds each ghost's row to its owner's. The ghosts' rows are left unspecified.
  virtual void sum_into_owners(const Rows& rows) = 0;
  virtual void sum_over_ranks(double* values, int64_t count) = 0;
};

// While it lives, the operators `halo` and `all_reduce` on this thread go through `exchange`.
// Outside any scope both are the identity.
class ExchangeScope {
 public:
  explicit ExchangeScope(Exchange& exchange);
  ~ExchangeScope();
  ExchangeScope(const ExchangeScope&) = delete;
  ExchangeScope& operator=(const ExchangeScope&) = delete;

 private:
  Exchange* outer_;
};

// That of the innermost scope on this thread, or null.
Exchange* current_exchange();

}  // namespace torchmlip
