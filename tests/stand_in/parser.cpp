#include <cctype>
#include <sstream>

#include "ptx.h"

namespace stand_in {
namespace {

std::vector<std::string> split(const std::string& text, const char* separators) {
  std::vector<std::string> words;
  for (size_t first = 0; (first = text.find_first_not_of(separators, first)) != text.npos;) {
    const size_t end = text.find_first_of(separators, first);
    words.push_back(text.substr(first, end - first));
    first = end;
  }
  return words;
}

size_t size_in_brackets(const std::string& text) {
  return std::stoul(text.substr(text.find('[') + 1));
}

class Parser final : public Statement {
 public:
  explicit Parser(const std::string& name) { kernel_.name = name; }

  Kernel parse(const std::string& text) {
    std::istringstream lines(text.substr(text.find('\n')));
    for (std::string line; std::getline(lines, line);) {
      for (const std::string& part : split(line.substr(0, line.find("//")), ";")) read(part);
    }
    for (const auto& [place, label] : branches_) kernel_.code[place].offset = labels_.at(label);
    return kernel_;
  }

  int source(size_t operand, size_t bytes) override {
    const std::string& text = operands.at(operand);
    if (text[0] != '%') return constant(value_of(text), bytes == 8);
    const int own = named(text);
    if (bytes == 8 || !is_wide(text)) return own;
    const int narrowed = kernel_.register_count++;
    append(resized(narrowed, own, false, false));
    return narrowed;
  }

  int target(size_t operand, size_t bytes, bool is_signed) override {
    const std::string& text = operands.at(operand);
    if (bytes == 8 || !is_wide(text)) return named(text);
    const int narrow = kernel_.register_count++;
    afterwards_.push_back(resized(named(text), narrow, true, is_signed));
    return narrow;
  }

  int predicate(size_t operand) override {
    const std::string& text = operands.at(operand);
    return text[0] == '%' ? named(text) : constant(value_of(text) ? ~0u : 0, false);
  }

  void take_address(size_t operand) override {
    const std::vector<std::string> terms = split(operands.at(operand), "[+]");
    made.has_wide_address = terms[0][0] != '%' || is_wide(terms[0]);
    made.operands.back() =
        terms[0][0] == '%' ? named(terms[0]) : constant(value_of(terms[0]), true);
    made.offset = terms.size() > 1 ? std::stoll(terms[1]) : 0;
  }

 private:
  void read(const std::string& text) {
    std::vector<std::string> words = split(text, " \t,{}()");
    if (words.empty() || words[0] == ".pragma" || words[0] == ".minnctapersm") return;
    if (words[0] == ".param") {
      kernel_.argument_bytes = size_in_brackets(words.back());
    } else if (words[0] == ".local") {
      kernel_.local_bytes = size_in_brackets(words.back());
    } else if (words[0] == ".maxntid") {
      kernel_.most_threads = std::stoul(words[1]);
    } else if (words[0] == ".reg") {
      is_wide_[words[2].substr(0, words[2].find('<'))] = words[1].ends_with("64");
    } else if (words[0].ends_with(':')) {
      labels_[words[0].substr(0, words[0].size() - 1)] = int(kernel_.code.size());
    } else {
      read_instruction(words, text);
    }
  }

  void read_instruction(std::vector<std::string>& words, const std::string& text) {
    made = {};
    if (words[0][0] == '@') {
      made.guard = named(words[0].substr(words[0].find('%')));
      made.guard_inversion = words[0][1] == '!' ? ~0u : 0;
      words.erase(words.begin());
    }
    parts = split(words[0], ".");
    operands.clear();
    for (size_t k = 1; k < words.size(); ++k) {
      for (const std::string& operand : split(words[k], "|")) operands.push_back(operand);
    }
    const bool is_unpacking = text.find('{') < text.find(',');
    if (parts[0] == "mov" && operands.size() == 3) parts[0] = is_unpacking ? "unpack" : "pack";
    translate(*this);
    if (!made.run && made.flow == Instruction::kPlain) {
      throw Fault("an instruction that the stand-in does not know yet:" + text);
    }
    if (made.flow == Instruction::kBranch) branches_.emplace_back(kernel_.code.size(), operands[0]);
    append(made);
    for (const Instruction& later : afterwards_) append(later);
    afterwards_.clear();
  }

  void append(const Instruction& instruction) {
    kernel_.code.push_back(instruction);
    kernel_.code.back().place = int(kernel_.code.size()) - 1;
  }

  Instruction resized(int to, int from, bool widens, bool is_signed) const {
    Instruction resize{resizing(widens, is_signed),
                       Instruction::kPlain,
                       made.guard,
                       made.guard_inversion,
                       {to, from}};
    resize.is_counted = false;
    return resize;
  }

  bool is_wide(const std::string& name) const {
    const auto found = is_wide_.find(name.substr(0, name.find_first_of("0123456789")));
    return found != is_wide_.end() && found->second;
  }

  int named(const std::string& name) {
    const auto [place, is_new] = registers_.try_emplace(name, kernel_.register_count);
    if (is_new && name.find('.') != name.npos) throw Fault("the unknown register " + name);
    return kernel_.register_count += is_new, place->second;
  }

  // A symbol is the arguments, the shared or the local memory: each is the only one in its space.
  static uint64_t value_of(const std::string& text) {
    if (text.starts_with("0f") || text.starts_with("0d")) return std::stoull(text.substr(2), 0, 16);
    return std::isdigit(text[0]) || text[0] == '-' ? std::stoull(text, nullptr, 0) : 0;
  }

  int constant(uint64_t value, bool is_wide) {
    const auto [place, is_new] = constants_.try_emplace({value, is_wide}, kernel_.register_count);
    if (!is_new) return place->second;
    Register filled{};
    for (int lane = 0; lane < kLanes; ++lane) {
      is_wide ? filled.wide[lane] = value : filled.narrow[lane] = uint32_t(value);
    }
    kernel_.constants.emplace_back(kernel_.register_count++, filled);
    return place->second;
  }

  Kernel kernel_;
  std::map<std::string, int> labels_, registers_ = {{"%tid.x", kThread},
                                                    {"%ntid.x", kBlockThreads},
                                                    {"%ctaid.x", kBlock},
                                                    {"%nctaid.x", kBlocks}};
  std::map<std::string, bool> is_wide_;  // by the registers' stem
  std::map<std::pair<uint64_t, bool>, int> constants_;
  std::vector<std::pair<size_t, std::string>> branches_;
  std::vector<Instruction> afterwards_;
};

}  // namespace

Kernel parse_kernel(const std::string& name, const std::string& text) {
  return Parser(name).parse(text);
}

}  // namespace stand_in
