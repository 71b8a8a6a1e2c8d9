// As much JSON as a plan needs. A library would be the one thing that a site had to install.
#pragma once

#include <initializer_list>
#include <map>
#include <string_view>

#include "engine/errors.h"

namespace torchmlip {

// Every accessor checks the type, and throws a PlanError that names the key.
class Json {
 public:
  static Json parse(std::string_view text);

  Json() = default;  // null
  Json(bool flag) : type_(Type::kFlag), number_(flag) {}
  Json(double number) : type_(Type::kNumber), number_(number) {}
  Json(int number) : Json(double(number)) {}
  Json(int64_t number) : Json(double(number)) {}
  Json(std::string text) : type_(Type::kText), text_(std::move(text)) {}
  Json(const char* text) : Json(std::string(text)) {}
  template <class Item>
  Json(const std::vector<Item>& items) : type_(Type::kList), items_(items.begin(), items.end()) {}
  static Json object(std::initializer_list<std::pair<const char*, Json>> members);
  void set(const std::string& key, Json value);

  bool has(std::string_view key) const;  // and it is not null
  const Json& operator[](std::string_view key) const;
  const std::string& key() const { return key_; }  // of a member
  const std::vector<Json>& members() const;
  const std::vector<Json>& items() const;

  bool flag() const;
  double number() const;
  double positive() const;
  int64_t integer(int64_t lowest, int64_t highest) const;
  const std::string& text() const;
  std::vector<double> numbers() const;
  std::vector<int64_t> integers(int64_t lowest, int64_t highest) const;
  std::vector<std::string> texts() const;

  void count_texts(std::map<std::string, int>& counts, int step) const;  // at any depth

  // A key that nothing asked for is misspelt or from a later release, and must not be ignored.
  void require_all_read() const;

 private:
  enum class Type { kNull, kFlag, kNumber, kText, kList, kObject };
  class Parser;

  void require_type(Type type, const char* name) const;
  const Json* find(std::string_view key) const;

  Type type_ = Type::kNull;
  double number_ = 0;
  std::string text_, key_;
  std::vector<Json> items_;
  mutable bool was_read_ = false;
};

}  // namespace torchmlip
